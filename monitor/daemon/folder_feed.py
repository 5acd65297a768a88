"""The watched folder as a source."""

import logging
from collections.abc import Callable, Iterator
from datetime import date, datetime, timedelta

from monitor.daemon.feed import Feed, Polled
from monitor.errors import InputError, MonitorError
from monitor.market.clock import Clock
from monitor.market.times import trading_day
from monitor.market.trade import RejectedRow
from monitor.pipeline import Counts, Pipeline, Reissue, Rows, file_origin
from monitor.sources.files import Chunk
from monitor.sources.folder import Reading, WatchedFolder
from monitor.store.delivery_log import read_delivery
from monitor.store.engines import DatabaseUnavailableError, reading, writing
from monitor.store.ledger.doubling import find_shift
from monitor.store.problems import ProblemLog
from monitor.store.state import read_state, write_state
from monitor.text import counted, printable

log = logging.getLogger(__name__)

FOLDER = "folder"

_MEMORY = "folder.files"
_FAILING_SINCE = "folder.failing_since"  # for files that may only be on their way
# The keys of problems, each followed by a file's name.
_UNREAD, _ROWS, _CUT = (f"{FOLDER}/{kind}/" for kind in ("file", "rows", "last-line"))


class FolderFeed(Feed):
    """A file is remembered last, once it is stored and its problems are recorded.

    A crash in between only repeats a reading, which doubles nothing.
    """

    source = FOLDER
    subject = "the watched folder"

    def __init__(self, pipeline: Pipeline, clock: Clock, pause: Callable[[], None]) -> None:
        self._pipeline, self._clock, self._pause = pipeline, clock, pause
        self._settings = pipeline.config.folder
        self._folder = WatchedFolder(self._settings, pipeline.config.files)
        self._problems = ProblemLog(pipeline.engine, clock)
        self._memory: dict[str, str] = {}
        self._failing_since: dict[str, str] = {}
        self._accounts: dict[str, list[str]] = {}  # how each file was last read
        self._has_more = False

    def is_behind_on(self, day: date) -> bool:
        return self._has_more

    def poll(self, deadline: float, first_day: date) -> Polled:
        with reading(self._pipeline.engine) as connection:
            self._memory = read_state(connection, _MEMORY, {})
            self._failing_since = read_state(connection, _FAILING_SINCE, {})
        new_trades, first_error = 0, None
        was_behind, self._has_more = self._has_more, False
        try:
            for file in self._folder.poll(self._memory, growing_first=was_behind):
                stored, error = self._take(file)
                new_trades, first_error = new_trades + stored, first_error or error
                self._pause()
                if self._clock.monotonic() >= deadline and (file.is_quiet or not file.error):
                    self._has_more = True
                    break
        except DatabaseUnavailableError:
            raise
        except MonitorError as failure:
            today = trading_day(self._clock.now())
            self._problems.report(FOLDER, self.subject, str(failure), day=today)
            return Polled(new_trades, printable(str(failure)))
        self._problems.end(FOLDER)
        self._review(self._folder.names)
        return Polled(new_trades, first_error and printable(first_error))

    def _take(self, file: Reading) -> tuple[int, str | None]:
        """How many trades were new, and why the file was not read."""
        now = self._clock.now()
        if not file.error:
            try:
                counts = self._store(file, now)
            except InputError as error:
                file = self._folder.refused(file, f"{file.name}: {error}")
            else:
                self._note_rejects(file, counts, now)
                self._failing_since.pop(file.name, None)
                self._remember(file)
                return counts.stored, None
        return 0, file.error if self._note_failure(file, now) else None

    def _store(self, file: Reading, now: datetime) -> Counts:
        settings = self._settings
        origin = file_origin(
            file.copy,
            str(file.path.absolute()),
            self._pipeline.config.files,
            zone=settings.zone,
            symbol=settings.symbol,
            reissue=Reissue.WATCHED,
        )
        chunks, name = self._until_stopped(file), printable(file.name)
        counts = self._pipeline.store(chunks, source=FOLDER, received_at=now, origin=origin)
        if counts.left_undone:
            log.info("%s: not loaded, since it was undone; `import` would load it", name)
            return counts
        if file.account != self._accounts.get(file.name):
            self._accounts[file.name] = file.account
            for line in file.account:
                log.info("%s", line)
        withdrawn = f", {counts.withdrawn:,} of its earlier rows withdrawn" * bool(counts.withdrawn)
        log.log(
            logging.WARNING if counts.rejected or counts.withdrawn else logging.INFO,
            "%s: %d stored, %d already known, %d cancelled, %d rejected%s",
            *(name, counts.stored, counts.known, counts.cancelled, counts.rejected, withdrawn),
        )
        if counts.stored and file.name not in self._memory:
            with reading(self._pipeline.engine) as connection:
                for number in counts.deliveries:
                    if shift := find_shift(connection, read_delivery(connection, number)):
                        log.warning("%s: %s", name, shift)
        return counts

    def _until_stopped(self, file: Reading) -> Iterator[Chunk]:
        for chunk in file.chunks:
            self._clock.raise_if_stopped()
            yield chunk

    def _note_rejects(self, file: Reading, counts: Counts, now: datetime) -> None:
        rows, cut = _ROWS + file.name, _CUT + file.name
        self._problems.end(_UNREAD + file.name)
        if counts.left_undone:
            self._problems.end(rows, cut, ending="the file was undone")
            return
        day = trading_day(file.last_trade_at or now)
        if first := file.first_reject:
            line = f"line {first.line}" if first.line else "the first"
            # Without the file's length, which would make it a new cause whenever the file grows.
            share = "all " if file.rejected == file.row_count > 1 else ""
            cause = f"{share}{counted(file.rejected, 'row')} rejected; {line}"
            subject = f"the rows of {file.name}"
            self._problems.report(
                rows, subject, f"{cause}: {first.reason}", day=day, is_urgent=True
            )
        else:
            self._problems.end(rows)
        if file.cut_line and file.is_quiet:
            # Not urgent, since a writer that buffers leaves a line cut whenever the market pauses.
            self._problems.report(
                cut, f"the last line of {file.name}", file.cut_line.reason, day=day
            )
        else:
            self._problems.end(cut)

    def _note_failure(self, file: Reading, now: datetime) -> bool:
        """Says whether it is a problem: the file is at rest, or has been failing for as long."""
        since = datetime.fromisoformat(self._failing_since.setdefault(file.name, now.isoformat()))
        cause = file.error or ""
        is_problem = file.is_quiet or now - since >= timedelta(seconds=self._settings.quiet_seconds)
        if is_problem:
            key, subject = _UNREAD + file.name, f"the file {file.name}"
            self._problems.report(key, subject, cause, day=trading_day(since), is_urgent=True)
        if file.is_quiet and self._memory.get(file.name) != file.mark:
            reject = RejectedRow(file.name, None, cause, "")
            self._pipeline.store([Rows([], [reject])], source=FOLDER, received_at=now)
        self._remember(file)
        return is_problem

    def _review(self, present: frozenset[str]) -> None:
        """Forgets the files that have gone, and notes the lines that are still cut."""
        gone = (self._memory.keys() | self._failing_since.keys()) - present
        keys = (kind + name for name in gone for kind in (_UNREAD, _ROWS, _CUT))
        if gone:
            self._problems.end(*keys, ending="the file is gone")
            for known in (self._memory, self._failing_since, self._accounts):
                for name in gone:
                    known.pop(name, None)
            self._save()
        for problem in self._problems.open(_CUT):
            if not problem.announced_at:
                self._problems.report(problem.key, problem.subject, problem.cause)

    def _remember(self, file: Reading) -> None:
        self._memory[file.name] = file.mark
        self._save()

    def _save(self) -> None:
        with writing(self._pipeline.engine) as connection:
            write_state(connection, _MEMORY, self._memory)
            write_state(connection, _FAILING_SINCE, self._failing_since)
