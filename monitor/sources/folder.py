"""A watched folder, in which files of trades appear, grow and are replaced."""

import hashlib
import json
import os
import re
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from stat import S_ISREG
from tempfile import TemporaryDirectory

from monitor.config.files import FileSettings
from monitor.config.sources import FolderSettings
from monitor.errors import InputError, MonitorError
from monitor.market.trade import RejectedRow
from monitor.sources.files import Account, Chunk, read_file
from monitor.sources.files.batches import CUT_SHORT
from monitor.sources.files.unpacking import check_size
from monitor.sources.files.zones import chosen_zone
from monitor.text import counted, printable, storable

# For each file's name, the mark of the version that was last read. A mark is made of the file's
# size and times, and a digest of the settings that read it.
Memory = Mapping[str, str]

# Hidden files, editors' and downloaders' working copies, and the checksums that vendors send along.
_IGNORED = re.compile(
    r"""(^|/)[.~\#] | ~$ | (^|/)(thumbs\.db|desktop\.ini|_success)$
    | \.(tmp|temp|part|partial|filepart|crdownload|download|swp|lock|bak|done|md5|sha\d*)$""",
    re.IGNORECASE | re.VERBOSE,
)
# A mark has one of these endings if the file must be read again, even though it has not changed.
_UNFINISHED, _FAILED = " unfinished", " failed"
_BLOCK_BYTES = 1 << 20


@dataclass
class Reading:
    """The result of reading one version of a file: its rows, or else an `error`.

    Use its `chunks` and its `copy` before asking for the next reading, which deletes the copy. Once
    the rows are stored, remember its `mark`, so that this version is not read again.
    """

    name: str
    path: Path
    copy: Path
    mark: str
    is_quiet: bool  # whether it has been unchanged for so long that its writer must have finished
    error: str | None = None
    chunks: Iterable[Chunk] = ()
    row_count: int = 0
    rejected: int = 0  # how many rows could not be read, not counting `cut_line`
    first_reject: RejectedRow | None = None
    # A last line that seems to be half written. It is stored as a reject only once the file is
    # quiet, since until then the rest of it may still come.
    cut_line: RejectedRow | None = None
    last_trade_at: datetime | None = None
    # Sentences that tell the user how the file's columns and times were read.
    account: list[str] = field(default_factory=list)


@dataclass
class _Version:
    """One version of a file, and when this process first saw it."""

    mark: str
    first_seen: float
    # This is kept only in memory, so the file is tried again after a restart, when the config may
    # have been corrected.
    has_failed: bool = False


class WatchedFolder:
    """Finds what is new in the folder. It changes no file and does no database work."""

    def __init__(self, settings: FolderSettings, file_settings: FileSettings) -> None:
        if settings.path is None:
            raise InputError("no folder is watched; set folder.path in the config")
        try:
            chosen_zone(settings.zone or "UTC")
        except ValueError as error:
            raise InputError(f"folder.zone: {error}") from None
        self.path = settings.path
        self._settings = settings
        self._file_settings = file_settings
        self._versions: dict[str, _Version] = {}
        stated = [
            file_settings.model_dump(mode="json", exclude_defaults=True),
            settings.model_dump(include={"zone", "symbol", "require_line_end"}),
        ]
        self._settings_digest = hashlib.sha256(
            json.dumps(stated, sort_keys=True).encode()
        ).hexdigest()[:12]

    @property
    def names(self) -> frozenset[str]:
        """The names of all the files that the last poll saw."""
        return frozenset(self._versions)

    def poll(self, memory: Memory, *, growing_first: bool = False) -> Iterator[Reading]:
        """The files that differ from `memory`, oldest first, so that cancels follow their trades.

        With `growing_first`, files that have changed since they were read go before a backlog of
        others. Raises MonitorError if the folder itself cannot be read.
        """
        files = self._list_files()
        self._versions = {name: self._version(name, status) for name, (_, status) in files.items()}
        known = {
            name
            for name in files
            if growing_first and self._settings_digest in memory.get(name, "")
        }
        for name in sorted(files, key=lambda name: name not in known):
            (path, status), version = files[name], self._versions[name]
            mark, is_quiet = version.mark, self._is_quiet(version, status)
            if (
                memory.get(name) == mark
                or (memory.get(name) == mark + _UNFINISHED and not is_quiet)
                or (memory.get(name) == mark + _FAILED and version.has_failed)
            ):
                continue
            with TemporaryDirectory(prefix="tba-monitor-") as scratch:
                file = Reading(name, path, Path(scratch, "copy"), mark, is_quiet)
                try:
                    if not self._copy_unless_rewritten(name, path, status, file.copy):
                        continue
                    self._try_reading(file)
                except InputError as error:
                    file = self.refused(file, str(error))
                yield file

    def subfolder_advice(self) -> str | None:
        """A sentence about the files that go unread only because they lie in subfolders, if any."""
        wider = f"**/{self._settings.pattern}"
        unread = sorted(self._list_files(wider).keys() - self._list_files().keys())
        if not unread:
            return None
        return (
            f"the subfolders have {counted(len(unread), 'file')} that will not be read, such as "
            f'{printable(unread[0])}; to read them, set pattern = "{wider}" under [folder]'
        )

    def refused(self, file: Reading, error: str) -> Reading:
        """Marks the file as failed. It is read again when it changes, or after a restart."""
        version = self._versions[file.name]
        version.has_failed = file.is_quiet
        ending = _FAILED if file.is_quiet else _UNFINISHED
        return replace(file, error=error, chunks=(), mark=version.mark + ending)

    def _list_files(self, pattern: str | None = None) -> dict[str, tuple[Path, os.stat_result]]:
        try:
            os.scandir(self.path).close()  # glob would pass a missing folder off as an empty one
            paths = list(self.path.glob(pattern or self._settings.pattern))
        except OSError as error:
            raise MonitorError(f"cannot read the folder {self.path}: {error.strerror}") from None
        except (NotImplementedError, ValueError) as error:
            raise InputError(f"folder.pattern: {error}") from None
        files = {}
        for path in paths:
            name = storable(path.relative_to(self.path).as_posix())
            try:
                status = path.stat()
            except OSError:  # moved away just now, or a broken link
                continue
            if S_ISREG(status.st_mode) and status.st_size and not _IGNORED.search(name):
                files[name] = path, status
        return dict(sorted(files.items(), key=lambda file: (file[1][1].st_mtime_ns, file[0])))

    def _version(self, name: str, status: os.stat_result) -> _Version:
        known = self._versions.get(name)
        # The change time shows a replacement that kept the size and the modification time.
        mark = f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {self._settings_digest}"
        return known if known and known.mark == mark else _Version(mark, time.monotonic())

    def _is_quiet(self, version: _Version, status: os.stat_result) -> bool:
        # A file server's clock may be ahead, so how long we have seen it unchanged counts too.
        unchanged = max(time.time() - status.st_mtime, time.monotonic() - version.first_seen)
        return unchanged >= self._settings.quiet_seconds

    def _copy_unless_rewritten(
        self, name: str, path: Path, status: os.stat_result, copy: Path
    ) -> bool:
        """Copies the file. Returns False if it was rewritten or removed meanwhile.

        The copy could then be part of one version and part of another.
        """
        check_size(name, status.st_size, self._file_settings, "max_file_megabytes")
        try:
            source = path.open("rb", buffering=0)
        except FileNotFoundError:
            return False
        except OSError as error:
            raise InputError(f"{name}: cannot be read: {error.strerror}") from None
        try:
            with source, copy.open("w+b") as target:
                while block := source.read(min(_BLOCK_BYTES, status.st_size - target.tell())):
                    target.write(block)
                # A file that only grew still begins with what was copied.
                source.seek(0)
                target.seek(0)
                while block := target.read(_BLOCK_BYTES):
                    if source.read(len(block)) != block:
                        return False
                return target.tell() == status.st_size
        except OSError as error:
            raise MonitorError(f"cannot take a copy of {name}: {error.strerror}") from None

    def _try_reading(self, file: Reading) -> None:
        """Reads the copy once to count its rows and find any error, before any row is stored."""
        account = Account()
        for reports, rejects in self._read(file, account):
            file.row_count += len(reports) + len(rejects)
            if reports:
                last = reports[-1].executed_at
                file.last_trade_at = max(last, file.last_trade_at or last)
            for reject in rejects:
                if reject.reason == CUT_SHORT:
                    file.cut_line = reject
                else:
                    file.rejected += 1
                    file.first_reject = file.first_reject or reject
        file.chunks, file.account = self._read(file), list(account.lines())
        if file.cut_line and not file.is_quiet:
            file.chunks, file.mark = map(_without_cut_line, file.chunks), file.mark + _UNFINISHED

    def _read(self, file: Reading, account: Account | None = None) -> Iterator[Chunk]:
        return read_file(
            file.copy,
            self._file_settings,
            zone=self._settings.zone,
            symbol=self._settings.symbol,
            skip_bad_rows=True,
            name=file.name,
            account=account,
            require_line_end=self._settings.require_line_end,
        )


def _without_cut_line(chunk: Chunk) -> Chunk:
    return Chunk(chunk.reports, [row for row in chunk.rejects if row.reason != CUT_SHORT])
