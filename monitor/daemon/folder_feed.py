"""The watched folder as a source."""

import logging
import shlex
from collections.abc import Callable, Iterator, Sequence
from datetime import date, datetime, timedelta
from pathlib import Path

from monitor.daemon.feed import Feed, Polled
from monitor.errors import InputError, MonitorError
from monitor.market.clock import Clock
from monitor.market.times import trading_day
from monitor.market.trade import RejectedRow
from monitor.pipeline import Counts, Pipeline, Reissue, Rows, file_origin
from monitor.sources.files import Chunk
from monitor.sources.folder import Reading, WatchedFolder
from monitor.store.delivery_log import read_delivery
from monitor.store.engines import DatabaseUnavailableError, place_of, reading, writing
from monitor.store.ledger.doubling import doubling_warning
from monitor.store.origins import FOLDER
from monitor.store.problems import ProblemLog
from monitor.store.watched_files import (
    WatchedFile,
    forget_files,
    held_back_key,
    read_watched_files,
    remember_file,
)
from monitor.text import counted, printable

log = logging.getLogger(__name__)

_SUBFOLDERS = f"{FOLDER}/subfolders"
# The keys of problems, each followed by a file's name.
_UNREAD, _ROWS, _CUT = (f"{FOLDER}/{kind}/" for kind in ("file", "rows", "last-line"))


class FolderFeed(Feed):
    """Stores each new or changed file, records its problems, and only then remembers it as read.

    After a crash in between, the file is read again, which doubles nothing.
    """

    source = FOLDER
    subject = "the watched folder"

    def __init__(self, pipeline: Pipeline, clock: Clock, pause: Callable[[], None]) -> None:
        self._pipeline, self._clock, self._pause = pipeline, clock, pause
        self._settings = pipeline.config.folder
        self._folder = WatchedFolder(self._settings, pipeline.config.files)
        self._problems = ProblemLog(pipeline.engine, clock)
        self._known: dict[str, WatchedFile] = {}
        self._accounts: dict[str, list[str]] = {}  # how each file was last read
        self._has_more = False

    def is_behind_on(self, day: date) -> bool:
        return self._has_more

    def poll(self, deadline: float, first_day: date) -> Polled:
        with reading(self._pipeline.engine) as connection:
            self._known = read_watched_files(connection)
        marks = {name: file.mark for name, file in self._known.items()}
        new_trades, first_error = 0, None
        was_behind, self._has_more = self._has_more, False
        try:
            for file in self._folder.poll(marks, growing_first=was_behind):
                stored, error = self._take(file)
                new_trades, first_error = new_trades + stored, first_error or error
                self._pause()
                if self._clock.monotonic() >= deadline and (file.is_quiet or not file.error):
                    self._has_more = True
                    break
            self._note_subfolders()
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
        """Stores the file. Returns how many trades were new, and its error if that is a problem."""
        now = self._clock.now()
        if not file.error:
            try:
                counts = self._store(file, now)
            except InputError as error:
                file = self._folder.refused(file, f"{file.name}: {error}")
            else:
                self._note_rejects(file, counts, now)
                self._note_held_back(file, counts)
                self._remember(file.name, WatchedFile(file.mark))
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
        )._replace(folder=str(self._folder.path.absolute()))
        chunks, name = self._until_stopped(file), printable(file.name)
        counts = self._pipeline.store(chunks, source=FOLDER, received_at=now, origin=origin)
        if counts.left_undone:
            log.info("%s: not loaded, since it was undone; `import` would load it", name)
            return counts
        if file.account != self._accounts.get(file.name):
            self._accounts[file.name] = file.account
            for line in file.account:
                log.info("%s", line)
        withdrawn = ""
        if counts.withdrawn:
            withdrawn = f", {counts.withdrawn:,} of its earlier rows withdrawn"
        log.log(
            logging.WARNING if counts.rejected or counts.withdrawn else logging.INFO,
            "%s: %d stored, %d already known, %d cancelled, %d rejected%s",
            *(name, counts.stored, counts.known, counts.cancelled, counts.rejected, withdrawn),
        )
        if counts.stored:
            with reading(self._pipeline.engine) as connection:
                delivery = read_delivery(connection, counts.deliveries[0])
                # A file that has only grown was checked for doubled trades when it first came.
                is_new = delivery.first_answer == delivery.last_answer
                if is_new and (warning := doubling_warning(connection, delivery)):
                    log.warning("%s: %s", name, warning)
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
            # The cause leaves out the file's length, or it would seem new whenever the file grows.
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

    def _note_held_back(self, file: Reading, counts: Counts) -> None:
        """Asks a person to decide about each day of which the file would withdraw too much."""
        for day, trades in counts.held_back:
            self._problems.report(
                held_back_key(file.path, day),
                f"the changes to {file.name}",
                f"it would withdraw {counted(trades, 'trade')} of {day}, so that day is left as it "
                f"was, without the file's new trades. {self._how_to_go_ahead(file)}",
                day=day,
                is_urgent=True,
            )
        self._end_held_back(file.name, but=[day for day, _ in counts.held_back])

    def _how_to_go_ahead(self, file: Reading) -> str:
        """Advice with the `import` command that applies the file's changes, from any folder."""
        database = place_of(self._pipeline.engine)
        options = {
            "--config": self._pipeline.config.path,
            # A server's URL may hold a password, so it must stay out of alerts.
            "--db": database if isinstance(database, Path) else None,
            "--tz": self._settings.zone,
            "--symbol": self._settings.symbol,
        }
        command = ["tba-monitor", "import", "--replace", str(file.path.absolute())]
        for option, value in options.items():
            command += [option, str(value)] if value else []
        if file.rejected or file.cut_line:
            command.append("--skip-bad-rows")
        advice = f"To go ahead, run `{shlex.join(command)}`"
        return advice if options["--db"] else f"{advice}, adding the daemon's --db if it has one"

    def _end_held_back(self, name: str, but: Sequence[date] = ()) -> None:
        path = self._folder.path / name
        keys = {problem.key for problem in self._problems.open(printable(held_back_key(path)))}
        if keys := keys - {printable(held_back_key(path, day)) for day in but}:
            self._problems.end(*keys, ending="the file no longer has those changes")

    def _note_subfolders(self) -> None:
        """Reports unread subfolders, if no file is read at all.

        Otherwise the subfolders are probably an archive, and are meant to be left alone.
        """
        if not self._folder.names and (advice := self._folder.subfolder_advice()):
            self._problems.report(_SUBFOLDERS, self.subject, advice)
        else:
            self._problems.end(_SUBFOLDERS)

    def _note_failure(self, file: Reading, now: datetime) -> bool:
        """Records that the file could not be read, and returns whether that is a problem.

        A file that is still changing may be half written, so it gets `quiet_seconds` to recover.
        """
        known = self._known.get(file.name, WatchedFile(""))
        since = min(datetime.fromisoformat(known.failing_since or now.isoformat()), now)
        cause = file.error or ""
        is_problem = file.is_quiet or now - since >= timedelta(seconds=self._settings.quiet_seconds)
        if is_problem:
            key, subject = _UNREAD + file.name, f"the file {file.name}"
            self._problems.report(key, subject, cause, day=trading_day(since), is_urgent=True)
        if file.is_quiet and known.mark != file.mark:
            reject = RejectedRow(file.name, None, cause, "")
            self._pipeline.store([Rows([], [reject])], source=FOLDER, received_at=now)
        self._remember(file.name, WatchedFile(file.mark, since.isoformat()))
        return is_problem

    def _review(self, present: frozenset[str]) -> None:
        """Forgets the files that have gone, and reports again each last line that is still cut.

        An unchanged file is not read again. Unless its problem is repeated here, it would never be
        seen to have lasted long enough for an alert.
        """
        if gone := self._known.keys() - present:
            keys = (kind + name for name in gone for kind in (_UNREAD, _ROWS, _CUT))
            self._problems.end(*keys, ending="the file is gone")
            for name in gone:
                self._end_held_back(name)
                self._accounts.pop(name, None)
            with writing(self._pipeline.engine) as connection:
                forget_files(connection, gone)
        for problem in self._problems.open(_CUT):
            if not problem.announced_at:
                self._problems.report(problem.key, problem.subject, problem.cause)

    def _remember(self, name: str, file: WatchedFile) -> None:
        with writing(self._pipeline.engine) as connection:
            remember_file(connection, name, file)
        self._known[name] = file
