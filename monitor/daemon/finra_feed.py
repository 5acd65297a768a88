"""FINRA's web service as a source.

Each cycle polls for today's trades. The time that is left goes to the days that were missed, and to
the *sweep*, which fetches recent days again for their late cancels and corrections.
"""

import logging
from collections.abc import Callable
from datetime import date, datetime
from typing import NamedTuple

from monitor.daemon.backlog import (
    FINRA,
    Backlog,
    Fetcher,
    FetchTask,
    backlog_of,
    fetch_tasks_of,
    is_polling_time,
)
from monitor.daemon.feed import Feed, Polled
from monitor.errors import InputError
from monitor.market.calendar import add_trading_days, trading_days
from monitor.market.clock import Clock
from monitor.market.times import trading_day
from monitor.pipeline import Pipeline
from monitor.sources.finra.answers import FinraError, UnavailableError
from monitor.sources.finra.client import FinraClient
from monitor.store.engines import reading, writing
from monitor.store.problems import ProblemLog
from monitor.store.state import read_state, write_state
from monitor.text import counted

log = logging.getLogger(__name__)

_OWED_FROM = "finra.owed_from"  # stores the first day that may still need a fetch
# How a problem's key begins, for a failed fetch and for rejected rows. A day and a symbol follow.
_FETCH, _ROWS = f"{FINRA}/fetch/", f"{FINRA}/rows/"
_FIRST_PAUSE_SECONDS = 15
_LONGEST_PAUSE_SECONDS = 1800


class _Retry(NamedTuple):
    pause: float
    retry_at: float  # on the clock's monotonic scale


def _key(kind: str, task: FetchTask) -> str:
    return f"{kind}{task.day}/{task.instrument.symbol}"


class FinraFeed(Feed):
    source = FINRA
    subject = "FINRA"

    def __init__(self, pipeline: Pipeline, clock: Clock, pause: Callable[[], None]) -> None:
        self._engine, self._config = pipeline.engine, pipeline.config
        self._clock, self._pause = clock, pause
        self._client = FinraClient(pipeline.config.finra, clock)
        self._fetcher = Fetcher(pipeline, self._client, clock)
        self._problems = ProblemLog(pipeline.engine, clock)
        self._first_day = date.max
        self._backlog = Backlog([], [])
        # The fetches that have failed, the most recent last, and when to try each again.
        self._retries: dict[FetchTask, _Retry] = {}

    def stop(self) -> None:
        self._client.close()

    def is_behind_on(self, day: date) -> bool:
        missed = [task for task in self._backlog.missed if task.day <= day]
        return bool(missed) and not any(
            problem.key == FINRA or problem.key.startswith(_FETCH)
            for problem in self._problems.open()
        )

    def poll(self, deadline: float, first_day: date) -> Polled | None:
        now = self._clock.now()
        today = trading_day(now)
        self._first_day = first_day
        self._backlog = self._plan(now)
        current = fetch_tasks_of(today, self._config) if is_polling_time(now) else []
        current = [task for task in current if task not in self._backlog.missed]
        owed = {*current, *self._backlog.missed, *self._backlog.stale}
        self._retries = {key: value for key, value in self._retries.items() if key in owed}
        self._end_obsolete_problems(owed)
        # The previous trading day comes first, as today's trades are judged by it. Then come the
        # instruments that have waited longest, so that a watch list that is too long for one cycle
        # is served in rotation.
        yesterday = add_trading_days(today, -1)
        urgent = self._due([task for task in self._backlog.missed if task.day >= yesterday])
        tasks = urgent + sorted(current, key=self._fetcher.last_fetched)
        return self._run(tasks, deadline, is_poll=True) if tasks else None

    def sweep(self, deadline: float) -> None:
        """Works on the backlog that the last poll found."""
        if tasks := self._due(self._backlog.missed + self._backlog.stale):
            new_trades, error = self._run(tasks, deadline, is_poll=False)
            left = len(self._backlog.missed) + len(self._backlog.stale)
            done = f"{counted(new_trades, 'new trade')}, {counted(left, 'fetch', 'fetches')} to go"
            log.log(logging.WARNING if error else logging.INFO, "earlier days: %s", error or done)

    def _plan(self, now: datetime) -> Backlog:
        """Works out the backlog, and saves the first day that the next plan must look at."""
        today = trading_day(now)
        with reading(self._engine) as connection:
            saved = read_state(connection, _OWED_FROM)
        history = max(self._config.model.window_sessions - 1, 1)
        owed_from = date.fromisoformat(saved) if saved else add_trading_days(today, -history)
        # The saved day can be later than yesterday only if the clock was ahead when it was saved.
        owed_from = min(owed_from, add_trading_days(today, -1))
        horizon = add_trading_days(today, -self._config.finra.sweep_days - 1)
        fetches = self._fetcher.read_progress(min(owed_from, horizon), today)
        # Recent days that `backfill` brought are swept too.
        days = {*trading_days(owed_from, today), *(day for day, _ in fetches)}
        backlog = backlog_of(days, fetches, now, self._config)
        oldest = min([horizon, *(task.day for task in backlog.missed + backlog.stale)])
        if (unfinished := max(oldest, owed_from).isoformat()) != saved:
            with writing(self._engine) as connection:
                write_state(connection, _OWED_FROM, unfinished)
        return backlog

    def _end_obsolete_problems(self, owed: set[FetchTask]) -> None:
        """Ends the problem of any failed fetch that is no longer needed.

        `backfill` may have made it, or the watch list may have changed. No success would then end
        its problem.
        """
        failing = {problem.key for problem in self._problems.open(_FETCH)}
        obsolete = failing - {_key(_FETCH, task) for task in owed}
        if not owed:
            obsolete.add(FINRA)
        self._problems.end(*obsolete, ending="the fetch is no longer owed")

    def _due(self, tasks: list[FetchTask]) -> list[FetchTask]:
        now = self._clock.monotonic()
        return [e for e in tasks if e not in self._retries or self._retries[e].retry_at <= now]

    def _run(self, tasks: list[FetchTask], deadline: float, *, is_poll: bool) -> Polled:
        """Makes the fetches in turn until the deadline, and reports those that fail."""
        # Fetches that have failed before go last. Each failure makes the client back off, so if
        # they went first, the others might never be tried.
        failed = {task: position for position, task in enumerate(self._retries)}
        new_trades, has_worked, error, outage = 0, False, None, None
        reasons: dict[FetchTask, str] = {}
        for task in sorted(tasks, key=lambda task: failed.get(task, -1)):
            self._pause()
            try:
                new_trades, has_worked = new_trades + self._fetch(task), True
            except UnavailableError as failure:
                error = outage = str(failure)
                if not reasons:  # otherwise the client is only backing off from an earlier failure
                    reasons[task] = error
                break
            except (FinraError, InputError) as failure:
                error = reasons[task] = f"{failure}, for {task}"
                self._postpone(task)
            if self._clock.monotonic() >= deadline:
                break
        is_down = any(problem.key == FINRA for problem in self._problems.open(FINRA))
        # One fetch that fails does not show that FINRA as a whole is down. That takes a round in
        # which none worked, and one more sign: the client found the service unavailable, or it was
        # down before, or several fetches of a poll failed.
        if error and not has_worked and (outage or is_down or (is_poll and len(reasons) > 1)):
            days = [day for day in map(self._day_to_warn_of, tasks) if day]
            for day in {min(days), max(days)} if days else {None}:
                self._problems.report(FINRA, self.subject, error, day=day)
            return Polled(new_trades, error)
        # These problems have a subject of their own. If they shared FINRA's, one coupon that always
        # fails would keep a later outage from being announced.
        for task, reason in reasons.items():
            key, day = _key(_FETCH, task), self._day_to_warn_of(task)
            self._problems.report(key, "some of FINRA's answers", reason, day=day)
        return Polled(new_trades, error)

    def _fetch(self, task: FetchTask) -> int:
        counts, rejects = self._fetcher.fetch(task, is_live=task.day >= self._first_day)
        self._retries.pop(task, None)
        for owed in self._backlog:
            if task in owed:
                owed.remove(task)
        rows = _key(_ROWS, task)
        self._problems.end(FINRA, _key(_FETCH, task), *([] if rejects else [rows]))
        if rejects:
            cause = f"{counted(len(rejects), 'row')} of {task} rejected: {rejects[0].reason}"
            self._problems.report(rows, "FINRA's rows", cause, day=task.day, is_urgent=True)
        return counts.stored

    def _postpone(self, task: FetchTask) -> None:
        """Doubles the pause before this fetch is tried again."""
        last = self._retries.pop(task, None)
        pause = min(2 * last.pause, _LONGEST_PAUSE_SECONDS) if last else _FIRST_PAUSE_SECONDS
        self._retries[task] = _Retry(pause, self._clock.monotonic() + pause)

    def _day_to_warn_of(self, task: FetchTask) -> date | None:
        """The day whose report should warn if this fetch fails.

        There is none if the day was fetched whole, and is only being checked for amendments.
        """
        return None if task in self._backlog.stale else task.day
