"""Fetches and scores past days. They are history, so they get no first scores and no alerts."""

import logging
from contextlib import closing
from dataclasses import dataclass, field
from datetime import date
from itertools import groupby

from monitor.daemon.backlog import Fetcher, backlog_of, polling_ends
from monitor.errors import InputError
from monitor.market.calendar import trading_days
from monitor.market.clock import Clock
from monitor.market.times import trading_day
from monitor.pipeline import Counts, Failure, Pipeline
from monitor.pipeline.pipeline import Progress, unwatched
from monitor.sources.finra.answers import FinraError, UnavailableError
from monitor.sources.finra.client import FinraClient

log = logging.getLogger(__name__)

_PATIENCE_SECONDS = 120.0  # the longest pause that is waited out when FINRA is failing or busy
_FAILURES_IN_A_ROW = 2  # after this many, the rest is left for another run
_YEARS_SERVED = 3


@dataclass
class Backfilled:
    counts: Counts = field(default_factory=Counts)
    fetches_left: int = 0
    last_error: str | None = None
    failures: list[Failure] = field(default_factory=list)  # the stack-days that could not be scored


def days_to_backfill(first: date, last: date, clock: Clock) -> list[date]:
    """The trading days in the range that are over. Raises InputError if there is none."""
    now = clock.now()
    today = trading_day(now)
    if first > last:
        raise InputError(f"--from {first} is after --to {last}")
    if first.year < 2011:
        raise InputError(f"--from {first} is too early: TRACE has TBA trades from 2011")
    if (today - first).days > 365 * _YEARS_SERVED:
        log.warning("FINRA's service goes back about three years, so earlier days may be empty")
    # Today's trades are left to `run`: stored as history, they would never be alerted.
    days = [day for day in trading_days(first, min(last, today)) if polling_ends(day) <= now]
    if not days:
        raise InputError(f"no trading day from {first} to {last} is over; `run` fetches today")
    return days


def backfill(
    pipeline: Pipeline,
    days: list[date],
    clock: Clock,
    *,
    refetch: bool = False,
    progress: Progress = unwatched,
) -> Backfilled:
    """Fetches and scores the days. Unless `refetch`, it skips those that are up to date."""
    config = pipeline.config
    with closing(FinraClient(config.finra, clock, patience=_PATIENCE_SECONDS)) as client:
        fetcher = Fetcher(pipeline, client, clock)
        done = fetcher.read_progress(days[0], days[-1])
        missed, stale = backlog_of(days, {} if refetch else done, clock.now(), config)
        tasks = sorted(missed + stale)
        outcome, failures_in_a_row = Backfilled(fetches_left=len(tasks)), 0
        for _, of_one_day in groupby(tasks, key=lambda task: task.day):
            for task in of_one_day:
                if failures_in_a_row >= _FAILURES_IN_A_ROW:
                    break
                progress(len(tasks) - outcome.fetches_left, len(tasks))
                try:
                    outcome.counts += fetcher.fetch(task, is_live=False)[0]
                    outcome.fetches_left, failures_in_a_row = outcome.fetches_left - 1, 0
                except FinraError as error:
                    outcome.last_error = f"{error}, for {task}"
                    is_down = isinstance(error, UnavailableError)
                    failures_in_a_row += _FAILURES_IN_A_ROW if is_down else 1
            pipeline.score_pending(None)
    outcome.failures = pipeline.score_pending(None).failures
    return outcome
