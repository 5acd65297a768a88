"""Works out which instruments and days are still to be fetched from FINRA, and fetches them.

Catching up, the daily sweep and `backfill` all follow one rule: a day is fetched unless it has been
fetched since the last moment at which it may have changed. The rule looks only at the table
`fetches`, so all three resume by themselves after any stop.
"""

from collections.abc import Iterable, Mapping
from datetime import UTC, date, datetime, time, timedelta
from typing import NamedTuple

from monitor.config import Config
from monitor.market.calendar import AFTER_MARKET_ENDS, TRACE_OPENS, add_trading_days, session_on
from monitor.market.clock import Clock
from monitor.market.instruments import Instrument
from monitor.market.times import new_york_moment, trading_day
from monitor.market.trade import RejectedRow
from monitor.pipeline import Counts, Pipeline, SourceDay
from monitor.sources.finra.answers import FinraError
from monitor.sources.finra.client import FinraClient
from monitor.store.engines import reading, writing
from monitor.store.state import read_state, write_state
from monitor.store.vitals import Fetch, read_fetches, record_fetch

_REPORTING_LIMIT = timedelta(minutes=15)
_AS_OF_TRADES_ARE_IN = time(8, 30)  # the evening's trades are reported early on the next day

FINRA = "finra"

_FIELDS_SEEN = "finra.fields_seen"  # the key under which the fields of past answers are stored
_NEVER = datetime.min.replace(tzinfo=UTC)


class FetchTask(NamedTuple):
    """One fetch to make: an instrument's trades of one day."""

    day: date
    instrument: Instrument

    @property
    def key(self) -> tuple[date, str]:
        return self.day, self.instrument.symbol

    def __str__(self) -> str:
        return f"{self.instrument.symbol} on {self.day}"


class Backlog(NamedTuple):
    missed: list[FetchTask]  # never fetched, or not since their day ended; oldest first
    stale: list[FetchTask]  # complete when fetched, but perhaps amended since; newest first


def polling_ends(day: date) -> datetime:
    """When the day's polling ends. Trades may still be reported after an early close."""
    return new_york_moment(day, AFTER_MARKET_ENDS) + _REPORTING_LIMIT


def is_polling_time(now: datetime) -> bool:
    day = trading_day(now)
    return bool(session_on(day)) and new_york_moment(day, TRACE_OPENS) <= now <= polling_ends(day)


def fetch_tasks_of(day: date, config: Config) -> list[FetchTask]:
    return [FetchTask(day, instrument) for instrument in config.watch.instruments(day)]


def checkpoints(day: date, sweep_days: int) -> tuple[datetime, ...]:
    """The moments after which a day is fetched again: its end, the next morning, and each sweep."""
    morning = new_york_moment(add_trading_days(day, 1), _AS_OF_TRADES_ARE_IN)
    sweeps, later = [], day
    for _ in range(sweep_days):
        later = add_trading_days(later, 1)
        sweeps.append(polling_ends(later))
    return polling_ends(day), morning, *sweeps


def backlog_of(
    days: Iterable[date], fetches: Mapping[tuple[date, str], Fetch], now: datetime, config: Config
) -> Backlog:
    backlog = Backlog([], [])
    for day in sorted(days):
        passed = [moment for moment in checkpoints(day, config.finra.sweep_days) if moment <= now]
        for task in fetch_tasks_of(day, config) if passed else []:
            fetch = fetches.get(task.key)
            if fetch is None or fetch.fetched_at < passed[0]:
                backlog.missed.append(task)
            elif fetch.fetched_at < passed[-1]:
                backlog.stale.append(task)
    backlog.stale.sort(key=lambda task: task.day, reverse=True)
    return backlog


class Fetcher:
    def __init__(self, pipeline: Pipeline, client: FinraClient, clock: Clock) -> None:
        self._pipeline = pipeline
        self._client = client
        self._clock = clock
        self._fetches: dict[tuple[date, str], Fetch] = {}
        with reading(pipeline.engine) as connection:
            client.fields_seen |= set(read_state(connection, _FIELDS_SEEN, []))

    def read_progress(self, first: date, last: date) -> dict[tuple[date, str], Fetch]:
        """Loads what any process has fetched of these days. Call it before fetching any of them."""
        with reading(self._pipeline.engine) as connection:
            self._fetches = read_fetches(connection, first, last)
        return self._fetches

    def last_fetched(self, task: FetchTask) -> datetime:
        fetch = self._fetches.get(task.key)
        return fetch.fetched_at if fetch else _NEVER

    def fetch(self, task: FetchTask, *, is_live: bool) -> tuple[Counts, list[RejectedRow]]:
        """Fetches and stores one task's trades. Returns their counts, and the rejected rows.

        Raises FinraError if the fetch fails, and InputError if the store refuses the batch.
        """
        asked_at = self._clock.now()
        tape = self._client.fetch(task.instrument, task.day)
        earlier = self._fetches.get(task.key)
        if earlier and earlier.row_count and not tape.row_count:
            # FINRA never removes a day's rows: even a cancel is one more row. So an empty reply is
            # faulty, and recording the day as fetched could lose trades.
            raise FinraError(f"no rows came, where there were {earlier.row_count:,}")
        received_at = self._clock.now() if is_live else None
        counts = self._pipeline.store(
            [tape], source=FINRA, received_at=received_at, origin=SourceDay(task.day)
        )
        # The fetch is recorded after its trades are stored. After a crash in between, the fetch is
        # repeated, and the ledger recognises the trades that it already has.
        fetch = Fetch(*task.key, asked_at, tape.row_count)
        with writing(self._pipeline.engine) as connection:
            record_fetch(connection, fetch)
            write_state(connection, _FIELDS_SEEN, sorted(self._client.fields_seen))
        self._fetches[task.key] = fetch
        return counts, list(tape.rejects)
