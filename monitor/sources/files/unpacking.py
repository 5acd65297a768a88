"""Opens a path or a pipe as tables: unpacks it within the limits, and recognises its format."""

import bz2
import gzip
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from io import BufferedIOBase
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any, Literal, NamedTuple

from monitor.config.files import MEGABYTE, FileSettings
from monitor.errors import InputError
from monitor.sources.files.account import Account
from monitor.sources.files.batches import Table
from monitor.sources.files.formats.delimited import delimited_table
from monitor.sources.files.formats.json_records import holds_json, json_tables
from monitor.sources.files.formats.parquet import parquet_table
from monitor.sources.files.formats.text_files import NotTradesError, TextFile
from monitor.sources.files.formats.workbook import (
    OLE_SIGNATURE,
    ZIP_SIGNATURE,
    is_workbook,
    workbook_tables,
)
from monitor.sources.spds.capture import is_capture
from monitor.text import storable

SizeLimit = Literal["max_file_megabytes", "max_unpacked_megabytes", "max_in_memory_megabytes"]

_BLOCK_BYTES = 1 << 20
_MOST_LAYERS = 4
_MOST_FILES = 10_000
_EMPTY_ZIP = b"PK\x05\x06"
_COMPRESSIONS: dict[bytes, tuple[str, Callable[[Path], Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"\xfd7zXZ": ("xz", lzma.open),
    **{b"BZh%d1AY" % level: ("bzip2", bz2.open) for level in range(1, 10)},
}
_NOT_READ = {
    b"%PDF": "a PDF document",
    b"SQLite format 3": "a SQLite database",
}
# These may well hold trades. So within an archive they are refused, where a PDF is only left out.
_NOT_UNPACKED = {
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"7z\xbc\xaf": "a 7-Zip archive",
}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ValueError)
_CLUTTER = re.compile(r"(^|/)(__MACOSX/|\.[^./]|~\$|thumbs\.db$|desktop\.ini$)|/$", re.IGNORECASE)


class Member(NamedTuple):
    """The file itself, or one file of an archive. It has tables, or is a capture of the feed."""

    name: str
    tables: list[Table]
    capture: Path | None = None


@contextmanager
def open_members(
    source: Path | str,
    name: str | None,
    settings: FileSettings,
    account: Account,
    *,
    require_line_end: bool = False,
) -> Iterator[list[Member]]:
    """What a file holds, or standard input for "-". `name` stands for it in messages.

    Tables may be read more than once, so pipes and archives go through scratch copies.
    """
    path = None if str(source) == "-" else Path(source)
    account.name = storable(name or str(path or "standard input"))
    try:
        with TemporaryDirectory(prefix="tba-monitor-") as scratch:
            unpacker = _Unpacker(Path(scratch), settings, account)
            if path and path.is_file():
                check_size(account.name, path.stat().st_size, settings, "max_file_megabytes")
            else:
                with open(path or sys.stdin.fileno(), "rb", closefd=bool(path)) as pipe:
                    path = unpacker.copy(pipe, "max_file_megabytes")
            yield list(unpacker.members(path, account.name, 0, require_line_end))
    except OSError as error:
        raise InputError(f"{account.name}: cannot be read: {error.strerror or error}") from None


def check_size(name: str, size: int, settings: FileSettings, limit: SizeLimit) -> None:
    """Refuses a size in bytes that is over one of the limits."""
    megabytes = getattr(settings, limit)
    if size > megabytes * MEGABYTE:
        what = "the file is" if limit == "max_file_megabytes" else "unpacked, the file is"
        raise InputError(
            f"{name}: {what} larger than the limit of {megabytes:g} MB; "
            f"split it, or raise files.{limit} in the config"
        )


class _Unpacker:
    """Unpacks one file. The limits apply to the sum of all that it holds, however deeply nested."""

    def __init__(self, scratch: Path, settings: FileSettings, account: Account) -> None:
        self._scratch = scratch
        self._settings = settings
        self._account = account
        self._bytes: dict[SizeLimit, int] = {}
        self._copies = 0

    def members(
        self, path: Path, name: str, layers: int, require_line_end: bool
    ) -> Iterator[Member]:
        """What a file holds, with `layers` of archives around it.

        A packed file's checksum shows that it is whole, so its last line needs no line end.
        """
        with path.open("rb") as stream:
            signature = stream.read(16)
        if layers > _MOST_LAYERS:
            raise InputError(f"{name}: archives are nested more than {_MOST_LAYERS} deep")
        for start, (kind, opened) in _COMPRESSIONS.items():
            if signature.startswith(start):
                with _unpacking(name, f"{kind} file", OSError), opened(path) as stream:
                    unpacked = self.copy(stream, "max_unpacked_megabytes")
                yield from self.members(unpacked, name, layers + 1, False)
                return
        if signature.startswith((ZIP_SIGNATURE, _EMPTY_ZIP)):
            with _unpacking(name, "zip archive or workbook"), zipfile.ZipFile(path) as archive:
                if not is_workbook(archive):
                    yield from self._zipped(archive, name, layers)
                    return
                size = sum(entry.file_size for entry in archive.infolist())
                self._add(size, "max_unpacked_megabytes")
                self._hold(size)
        if is_capture(signature):
            yield Member(name, [], path)
        else:
            yield Member(name, self._tables(path, name, signature, require_line_end))

    def copy(self, stream: IO[bytes] | BufferedIOBase, limit: SizeLimit) -> Path:
        self._copies += 1
        if self._copies > _MOST_FILES:
            raise InputError(f"{self._account.name}: it holds more than {_MOST_FILES:,} files")
        target = self._scratch / str(self._copies)
        with target.open("wb") as copy:
            while block := stream.read(_BLOCK_BYTES):
                self._add(len(block), limit)
                copy.write(block)
        return target

    def _add(self, size: int, limit: SizeLimit) -> None:
        self._bytes[limit] = self._bytes.get(limit, 0) + size
        check_size(self._account.name, self._bytes[limit], self._settings, limit)

    def _hold(self, size: int) -> None:
        """Counts bytes that will be held in memory all at once."""
        self._add(size, "max_in_memory_megabytes")

    def _zipped(self, archive: zipfile.ZipFile, name: str, layers: int) -> Iterator[Member]:
        """A zip's files in the order of their names, which for daily files is that of the dates."""
        entries = [entry for entry in archive.infolist() if not _CLUTTER.search(entry.filename)]
        for entry in sorted(entries, key=lambda entry: _natural_order(entry.filename)):
            inner = f"{name}/{storable(entry.filename)}"
            with archive.open(entry) as stream:
                path = self.copy(stream, "max_unpacked_megabytes")
            try:
                yield from self.members(path, inner, layers + 1, False)
            except NotTradesError as error:
                self._account.warn(f"{error}; left out")

    def _tables(
        self, path: Path, name: str, signature: bytes, require_line_end: bool
    ) -> list[Table]:
        if signature.startswith(OLE_SIGNATURE):
            self._hold(path.stat().st_size)
        if signature.startswith((ZIP_SIGNATURE, OLE_SIGNATURE)):
            return workbook_tables(path, name, self._account.warn)
        if signature.startswith(b"PAR1"):
            check = partial(
                check_size, name, settings=self._settings, limit="max_unpacked_megabytes"
            )
            return [parquet_table(path, name, check)]
        for kinds, error, advice in (
            (_NOT_READ, NotTradesError, ""),
            (_NOT_UNPACKED, InputError, "; unpack it first"),
        ):
            for start, kind in kinds.items():
                if signature.startswith(start):
                    raise error(f"{name}: not a file of trades: it is {kind}{advice}")
        text = TextFile(path, name, self._settings)
        if holds_json(text):
            return json_tables(text, self._hold)
        return [delimited_table(text, self._settings, require_line_end)]


@contextmanager
def _unpacking(name: str, kind: str, *also: type[Exception]) -> Iterator[None]:
    """Turns the errors of a damaged archive into an InputError."""
    damage: tuple[type[Exception], ...] = (*_DAMAGE, *also)
    try:
        yield
    except damage as error:
        if getattr(error, "errno", None):  # the disk's fault, and not the file's
            raise
        locked = " or protected by a password" if "zip a" in kind else ""
        raise InputError(f"{name}: the {kind} is cut short or damaged{locked} ({error})") from None


def _natural_order(name: str) -> list[str]:
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]
