"""The daemon's cycle, as small steps that can be called one at a time.

Each step finds its work in the database, and records any failure in the table `problems`. No step
depends on the one before having finished, so the daemon can be killed at any point, and the next
process carries on.
"""

import logging
import math
import threading
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from datetime import date, datetime
from functools import partial
from typing import Self

from sqlalchemy import Engine

from monitor.alerts.about_problems import announce_problems
from monitor.alerts.about_trades import FlagAnnouncer, RecentTrades
from monitor.alerts.channels import open_channels
from monitor.alerts.posting import Channel
from monitor.alerts.sending import Outbox
from monitor.config import Config
from monitor.daemon import pulse, watchdog
from monitor.daemon.backlog import is_polling_time
from monitor.daemon.feed import POLL_SHARE, Feed, Polled
from monitor.daemon.finra_feed import FinraFeed
from monitor.daemon.folder_feed import FolderFeed
from monitor.daemon.reporter import Reporter
from monitor.daemon.schedule import Job, Worker, run_until_stopped
from monitor.daemon.scoring_queue import ScoringQueue
from monitor.daemon.spds_feed import SpdsFeed
from monitor.errors import MonitorError, first_line
from monitor.market.calendar import amend_calendar
from monitor.market.clock import Clock, Stopped
from monitor.market.times import trading_day
from monitor.pipeline import Pipeline
from monitor.store import vitals
from monitor.store.daemon_lock import AlreadyRunningError, DaemonLock
from monitor.store.engines import (
    DatabaseGoneError,
    DatabaseUnavailableError,
    place_of,
    reading,
    writing,
)
from monitor.store.outage import DATABASE, THE_DATABASE
from monitor.store.problems import ProblemLog
from monitor.store.vitals import Heartbeat
from monitor.text import counted

log = logging.getLogger(__name__)

_BACKGROUND_SHARE = 0.9  # background work ends at this share of the cycle, before the next poll
_SECONDS_FOR_LATE_ARRIVALS = 1.0  # how long earlier days may delay the alerts about today
_SECONDS_AFTER_AN_OUTAGE = 5.0  # how long a streaming feed leaves a failed database alone
# A step's failure is recorded under the key "step/NAME".
_STEPS = ("poll", "score", "alert", "report", "sweep", "history", "review", "send")
# Problems whose key begins with one of these can occur whatever the config says.
_ALWAYS_WATCHED = ("step", "scoring", "report", "channel", DATABASE)


class DatabaseReplacedError(DatabaseGoneError):
    def __init__(self) -> None:
        super().__init__(
            "the database was replaced or restored while the daemon ran, so the daemon has "
            "stopped; when it starts again, it resumes from what this database holds"
        )


def open_feeds(pipeline: Pipeline, clock: Clock, pause: Callable[[], None]) -> list[Feed]:
    """The sources that the config turns on.

    A feed calls `pause` between its files or requests, which lets the daemon store and score what a
    streaming feed has brought meanwhile.
    """
    config = pipeline.config
    feeds: list[Feed] = []
    if config.spds.enabled:
        feeds.append(SpdsFeed(pipeline, clock))
    if config.folder.path:
        feeds.append(FolderFeed(pipeline, clock, pause))
    if config.finra.enabled:
        feeds.append(FinraFeed(pipeline, clock, pause))
    return feeds


class Daemon:
    """Use it in a `with` block, which holds the database's lock and keeps the feeds open.

    `once` is for `run --once`. There will be no next cycle, so no step leaves work for later,
    except the scoring of history, for which `run_once` adds cycles.
    """

    def __init__(self, engine: Engine, config: Config, clock: Clock, *, once: bool = False) -> None:
        self._engine, self._config, self._clock, self._once = engine, config, clock, once
        amend_calendar(config.calendar.closures, config.calendar.early_closes)
        self._resources = ExitStack()
        self._lock = DaemonLock(engine)
        self._problems = ProblemLog(engine, clock)
        channels = self._resources.enter_context(closing(open_channels(config.alerts, clock)))
        self._outbox = Outbox(engine, clock, channels)
        recent, pipeline = RecentTrades(), Pipeline(engine, config)
        self._announcer = FlagAnnouncer(self._outbox, config, recent)
        self._queue = ScoringQueue(pipeline, clock, recent, self.attend)
        self._reporter = Reporter(self._queue.hindsight, self._outbox, clock, self.attend)
        self._feeds = open_feeds(pipeline, clock, self.attend)
        self._outage = watchdog.OutageWatch(place_of(engine), config, clock)
        # A streaming feed sets its own event when it has trades, and `_wakeup` to rouse the loop.
        self._wakeup = threading.Event()
        self._woken = {feed: threading.Event() for feed in self._feeds}
        # How many trades each feed has streamed since its last recorded poll.
        self._streamed: Counter[Feed] = Counter()
        # When `attend` may next score an earlier day that has late trades. It is infinite while no
        # such day is waiting.
        self._late_scoring_at = math.inf
        self._late_pause_ends = -math.inf  # see `_score_late`
        self._senders: list[Worker] = []
        self._cycle_began = clock.monotonic()
        self._heartbeat: Heartbeat | None = None  # None until the first is written
        # The times that the stored heartbeat may have. There are several only after a commit that
        # got no answer, since the server may or may not have carried it out.
        self._possible_beats: set[datetime] = set()
        # When the database failed, if it has failed in this cycle.
        self._failed_at: float | None = None
        self._is_attending = False  # keeps `attend` from being called inside itself
        self._owes_heartbeat_call = False  # a cycle has ended since the heartbeat URL was called
        self._has_history_left = False
        self.stopped_by: MonitorError | None = None  # the error that made it stop itself, if any

    def __enter__(self) -> Self:
        with self._resources as resources:
            resources.enter_context(self._lock)
            for feed in self._feeds:
                resources.callback(feed.stop)
                feed.start(partial(self._wake, feed))
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        with self._resources:
            for feed in self._feeds:
                if self._heartbeat and feed.is_streaming and not self.stopped_by:
                    # If this last poll fails, the next start asks the feed for those trades.
                    with suppress(Stopped, MonitorError):
                        self._confirm_database()
                        feed.poll(self._clock.monotonic() + 1, self._heartbeat.first_day)

    def run(self) -> None:
        """Runs cycles until the clock is stopped, and then raises Stopped.

        Meanwhile, other threads send the alerts.
        """
        if any(feed.is_streaming for feed in self._feeds):
            from monitor.scoring.model import warm_up

            warm_up(self._config.model)
        with ExitStack() as threads:
            # A thread for each URL, so that a server that hangs delays no other's alerts.
            for job in self._sending_jobs():
                sender = Worker(partial(self._send_in_background, job), self._clock)
                self._senders.append(threads.enter_context(sender))
            seconds = self._config.daemon.poll_seconds
            run_until_stopped(self.jobs(), seconds, self._clock, self._wakeup, self.attend)

    def run_once(self) -> None:
        """Does all that is due, and returns.

        Scoring a long history is spread over several cycles, so that today's trades are still
        polled and scored in between.
        """
        while True:
            self._has_history_left = False
            for job in self.jobs():
                job()
            if not self._has_history_left:
                return

    def troubles(self) -> list[str]:
        """The subjects of the problems that are open, and not dismissed."""
        if self._outage.is_open:
            return [THE_DATABASE]
        return list({each.subject: 1 for each in self._problems.open() if not each.dismissed_at})

    def jobs(self) -> list[Job]:
        """A cycle's steps in order. One that fails is recorded as a problem, and the rest go on."""
        steps = [self.poll, self.score, self.alert, self.send, self.report, self.history]
        # Fetching earlier days comes late, so that it delays no alert. In a single run it comes
        # early, so that those days are scored and reported in the same run.
        steps.insert(1 if self._once else -1, self.sweep)
        return [partial(self._step, step) for step in (*steps, self.review, self.send)]

    def attend(self) -> None:
        """Stores, scores and announces the trades that a streaming feed has just received.

        This runs between cycles and between steps. Long steps also call it between their parts, so
        that a new trade need not wait for them. It scores with the present fits, and leaves
        refitting to the cycle.
        """
        self._clock.raise_if_stopped()
        woken = [feed for feed, event in self._woken.items() if event.is_set()]
        is_late_scoring_due = self._clock.monotonic() >= self._late_scoring_at
        if not (woken or is_late_scoring_due) or self._is_attending or self._heartbeat is None:
            return
        if self._failed_at is not None:
            if self._clock.monotonic() < self._failed_at + _SECONDS_AFTER_AN_OUTAGE:
                return
            self._failed_at = None
        self._attempt("poll", self._confirm_database, ends_problem=False)
        self._is_attending = True
        try:
            for feed in woken:
                self._attempt(feed.source, partial(self._take_batch, feed))
            for score in (self._score_quickly, self._score_late):
                self._attempt("score", score, ends_problem=False)
                self._attempt("alert", self._announce_news, ends_problem=False)
                if self._clock.monotonic() < self._late_scoring_at:
                    break
        finally:
            self._is_attending = False

    def poll(self) -> None:
        """Begins a cycle, and stores what each source has that is new."""
        if self._heartbeat is None:
            self._end_unwatched_problems()
        now, seconds = self._clock.now(), self._config.daemon.poll_seconds
        with writing(self._engine) as connection:
            heartbeat = pulse.begin_cycle(
                connection, now, seconds, once=self._once, is_first=self._heartbeat is None
            )
            self._possible_beats.add(heartbeat.beat_at)
        self._heartbeat, self._possible_beats = heartbeat, {heartbeat.beat_at}
        for feed in self._feeds:
            self._attempt(feed.source, partial(self._poll_and_record, feed))

    def score(self) -> None:
        """Scores today, and then any earlier days for which late trades have just come."""
        self._queue.score_today()
        soon = self._clock.monotonic() + _SECONDS_FOR_LATE_ARRIVALS
        self._queue.score_arrivals(math.inf if self._once else soon)

    def alert(self) -> None:
        """Queues the alerts that the stored scores and the record of problems call for."""
        now, settings = self._clock.now(), self._config.alerts
        sources = [feed.source for feed in self._feeds]
        # The summary of a catch-up waits while a source is down, or trades are still on their way.
        is_behind = not self._once and (
            any(problem.key in sources for problem in self._problems.open())
            or self._is_behind_on(date.max)
        )
        with writing(self._engine) as connection:
            pulse.announce_flags(connection, self._announcer, now, is_behind=is_behind)
            watchdog.review_silence(connection, settings.silent_minutes, sources, now)
            announce_problems(connection, self._outbox, now, settings.failing_minutes)
        self._outbox.log_new()

    def send(self) -> None:
        """Sends the alerts that are due, and calls the heartbeat URL if a cycle has ended."""
        for sender in self._senders:
            sender.wake()
        if not self._senders:
            for job in self._sending_jobs():
                job()

    def report(self) -> None:
        """Gives the days that are due their final scores, and writes their reports."""
        deadline = self._deadline(_BACKGROUND_SHARE)
        self._reporter.write_due(self._first_day, self._is_behind_on, deadline)

    def sweep(self) -> None:
        """Fetches the earlier days that were missed, and those that may have been amended."""
        for feed in self._feeds:
            feed.sweep(self._deadline(_BACKGROUND_SHARE))

    def history(self) -> None:
        """Spends the rest of the cycle on the scores of earlier days."""
        seconds = _BACKGROUND_SHARE * self._config.daemon.poll_seconds
        self._has_history_left = self._queue.score_history(self._cycle_began + seconds)

    def review(self) -> None:
        """Ends a cycle, and announces any flags and problems that came after its alert step."""
        self._outage.works(self._engine)
        self._attempt("alert", self.alert)
        with writing(self._engine) as connection:
            # The alert step announces problems too, but it may be the step that is failing.
            grace = self._config.alerts.failing_minutes
            announce_problems(connection, self._outbox, self._clock.now(), grace)
            pulse.end_cycle(connection, self._clock.monotonic() - self._cycle_began)
        self._outbox.log_new()
        self._owes_heartbeat_call = True

    @property
    def _first_day(self) -> date:
        return self._heartbeat.first_day if self._heartbeat else trading_day(self._clock.now())

    def _step(self, step: Job) -> None:
        if step == self.poll:
            self._cycle_began, self._failed_at = self._clock.monotonic(), None
        else:
            self.attend()
        self._attempt("poll", self._confirm_database, ends_problem=False)
        # With sender threads, the send step only wakes them, so its success proves nothing. The
        # threads record their own successes and failures.
        self._attempt(step.__name__, step, ends_problem=not (self._senders and step == self.send))

    def _confirm_database(self) -> None:
        """Raises unless this daemon still holds the lock, and the database has not been replaced.

        The database is recognised by the heartbeat that this daemon last wrote to it. A restored
        backup lacks trades that the daemon remembers having stored. If the daemon went on from
        memory, it would move a resume point past those trades, so it has to start afresh.
        """
        with reading(self._engine) as connection:
            stored = vitals.read_heartbeat(connection)
        self._lock.renew()
        if self._heartbeat and not (stored and stored.beat_at in self._possible_beats):
            raise DatabaseReplacedError

    def _attempt(self, name: str, work: Job, *, ends_problem: bool = True) -> None:
        """Does the work, and records a failure as a problem under the step's or source's name.

        Success ends that problem. Pass `ends_problem=False` for work that is only a part of the
        step, since its success does not show that the whole step works again.
        """
        self._clock.raise_if_stopped()
        if self._failed_at is not None:
            return  # the database has just failed, and each step would wait for it in vain
        try:
            self._run_and_record(name, work, ends_problem)
        except AlreadyRunningError as error:
            self._stop(error)
        except DatabaseReplacedError as error:
            self._outage.failed(error, self._outbox.channels)
            self._stop(error)
        except Exception as error:  # if a problem cannot be recorded, the database is at fault
            log.error("%s; the next cycle will try again", error)
            self._failed_at = self._clock.monotonic()
            self._outage.failed(error, self._outbox.channels)

    def _stop(self, error: MonitorError) -> None:
        self.stopped_by = error
        self._clock.stop()

    def _run_and_record(self, name: str, work: Job, ends_problem: bool) -> None:
        """Does the work and records how it went. A failure of the database is raised instead."""
        try:
            work()
        except (AlreadyRunningError, DatabaseUnavailableError):
            raise
        except Exception as error:
            feed = next((feed for feed in self._feeds if feed.source == name), None)
            subject = feed.subject if feed else f"the {name} step"
            if not isinstance(error, MonitorError):
                log.exception("%s failed", subject)
            day = trading_day(self._clock.now()) if feed else None
            self._problems.report(f"step/{name}", subject, first_line(error), day=day)
        else:
            if ends_problem:
                self._problems.end(f"step/{name}")

    def _end_unwatched_problems(self) -> None:
        """Ends the problems of whatever has left the config, since no success will end them."""
        settings, sources = self._config.alerts, [feed.source for feed in self._feeds]
        owners = {*_ALWAYS_WATCHED, *sources}
        owners |= {watchdog.SILENCE} if settings.silent_minutes else set()
        owners |= {watchdog.HEARTBEAT} if settings.heartbeat_url else set()
        steps = {f"step/{name}" for name in (*_STEPS, *sources)}
        unwatched = [
            problem.key
            for problem in self._problems.open()
            if problem.owner not in owners or (problem.owner == "step" and problem.key not in steps)
        ]
        self._problems.end(*unwatched, ending="it is no longer in the config")
        self._outbox.follow_config()

    def _is_behind_on(self, day: date) -> bool:
        is_coming = any(feed.is_behind_on(day) for feed in self._feeds)
        return is_coming or self._queue.is_behind_on(day)

    def _wake(self, feed: Feed) -> None:
        self._woken[feed].set()
        self._wakeup.set()

    def _poll_feed(self, feed: Feed, deadline: float) -> Polled | None:
        self._woken[feed].clear()
        try:
            return feed.poll(deadline, self._first_day)
        except DatabaseUnavailableError:
            if feed.is_streaming:
                self._woken[feed].set()
            raise

    def _take_batch(self, feed: Feed) -> None:
        if polled := self._poll_feed(feed, self._clock.monotonic() + _SECONDS_FOR_LATE_ARRIVALS):
            self._streamed[feed] += polled.new_trades

    def _score_quickly(self) -> None:
        if self._queue.score_quickly() and self._late_scoring_at == math.inf:
            self._late_scoring_at = self._late_pause_ends

    def _score_late(self) -> None:
        """Scores one earlier day for which a streaming feed has brought late trades.

        Today's trades must not wait behind a run of such days. So after each one, no other is
        scored between cycles for three times as long as it took. If it took 2 seconds, the next 6
        are kept for today.
        """
        began, self._late_scoring_at = self._clock.monotonic(), math.inf
        has_more = self._queue.score_arrivals(began)
        self._late_pause_ends = began + 4 * (self._clock.monotonic() - began)
        if has_more:
            self._late_scoring_at = self._late_pause_ends

    def _announce_news(self) -> None:
        now = self._clock.now()
        with reading(self._engine) as connection:
            if not self._announcer.has_news(connection, now):
                return
        with writing(self._engine) as connection:
            pulse.announce_flags(connection, self._announcer, now, is_behind=True)
        self._outbox.log_new()
        self.send()

    def _poll_and_record(self, feed: Feed) -> None:
        began_at = self._clock.now()
        polled = self._poll_feed(feed, self._deadline(POLL_SHARE))
        new_trades, error = polled or Polled(0)
        new_trades += self._streamed[feed]
        if new_trades:
            log.info("%s: %s", feed.subject, counted(new_trades, "new trade"))
        if new_trades or error or (polled and is_polling_time(began_at)):
            with writing(self._engine) as connection:
                vitals.record_poll(connection, feed.source, began_at, new_trades, error)
        self._streamed[feed] = 0

    def _sending_jobs(self) -> list[Job]:
        destinations = self._outbox.channels.destinations
        return [
            *(partial(self._deliver, each.channels) for each in destinations),
            self._call_heartbeat_url,
        ]

    def _deliver(self, channels: list[Channel]) -> None:
        if self._heartbeat:  # until the first cycle begins, the queues may not match the config
            self._outbox.deliver(channels)

    def _call_heartbeat_url(self) -> None:
        if self._owes_heartbeat_call and (url := self._config.alerts.heartbeat_url):
            self._owes_heartbeat_call = False
            watchdog.beat_if_healthy(url, self._problems, self._clock)

    def _send_in_background(self, job: Job) -> None:
        try:
            self._run_and_record("send", job, True)
        except Exception as error:  # the database has failed, which the cycle will report
            log.error("alerts wait: %s", error)

    def _deadline(self, share: float) -> float:
        """The time, on the monotonic clock, at which this share of the cycle will have passed."""
        seconds = math.inf if self._once else share * self._config.daemon.poll_seconds
        return self._cycle_began + seconds
