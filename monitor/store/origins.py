"""How a caller names the delivery that its rows belong to."""

import hashlib
from collections.abc import Mapping
from datetime import date
from enum import Enum, auto
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from monitor.config.files import FileSettings

REPLAY = "replay"  # the source whose arrival times are made up
FOLDER = "folder"  # the source of the watched folder's files
_BLOCK_BYTES = 1 << 20


class SourceDay(NamedTuple):
    """A source's day of polls, or of a stream. All its batches are one delivery."""

    day: date


class Reissue(Enum):
    """How a file treats the earlier deliveries of the same file."""

    ADDS = auto()  # it leaves them as they are
    REPLACES = auto()  # it supersedes them, as `import --replace` asks
    WATCHED = auto()  # its rows show whether it grew, rolled on, was cut short or was reissued
    # It supersedes a delivery only if that had the very same bytes, and an earlier release misread
    # them.
    REREADS = auto()


class FileOrigin(NamedTuple):
    """A file. Batches with the same name, digest and settings are one delivery."""

    name: str
    digest: str | None  # None for a pipe, until its rows have been read
    size: int | None
    settings: Mapping[str, Any]
    path: Path | None = None  # a file that holds these bytes until the rows are stored
    reissue: Reissue = Reissue.ADDS
    replaces: int | None = None  # the delivery that `import --replaces ID` names
    folder: str | None = None  # the watched folder that it lies in


Origin = SourceDay | FileOrigin


def file_origin(
    path: Path,
    name: str,
    settings: "FileSettings",
    *,
    zone: str | None = None,
    symbol: str | None = None,
    reissue: Reissue = Reissue.ADDS,
) -> FileOrigin:
    """Describes the file at `path`, and the settings with which it is read. Raises OSError."""
    stated = settings.model_dump(mode="json") | {"zone": zone, "symbol": symbol}
    # The `max_` limits are left out. They decide whether a file is read at all, and never change
    # what its rows mean.
    meant = {key: value for key, value in stated.items() if value and not key.startswith("max_")}
    name = name.encode(errors="backslashreplace").decode()  # a file's name may be any bytes
    if str(path) == "-" or not path.is_file():
        return FileOrigin(name, None, None, meant, None, reissue)
    size = path.stat().st_size
    return FileOrigin(name, digest_of(path, size), size, meant, path, reissue)


def digest_of(path: Path, size: int) -> str:
    """The SHA-256 of the file's first `size` bytes."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(min(_BLOCK_BYTES, size - file.tell())):
            digest.update(block)
    return digest.hexdigest()
