"""The demo: the real daemon watches a simulated board on loopback, on a fast clock."""

import os
import tempfile
import time
from collections import deque
from collections.abc import Callable, Container
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from sqlalchemy import Engine

from monitor.config import Config
from monitor.daemon.backlog import polling_ends
from monitor.daemon.daemon import Daemon
from monitor.daemon.schedule import fast_forward
from monitor.daemon.spds_feed import stored_positions
from monitor.errors import InputError, MonitorError
from monitor.market.calendar import TRACE_OPENS, add_trading_days
from monitor.market.clock import FastClock
from monitor.market.times import new_york_moment
from monitor.market.trade import TradeReport
from monitor.market.wording import duration
from monitor.pipeline import Pipeline, Rows
from monitor.sources.simulator.broadcast import Mishaps, SimulatedSpds, day_messages, free_lines
from monitor.sources.simulator.server import SimulatedFinra
from monitor.sources.simulator.whole_board import Board
from monitor.store.daemon_lock import DaemonLock
from monitor.store.database import open_database
from monitor.store.engines import reading, writing
from monitor.store.problems import open_problems
from monitor.store.queries.selection import Selection, stored_span, tally
from monitor.store.queries.trades import flagged_trades
from monitor.store.state import is_simulated, mark_simulated
from monitor.store.vitals import read_reported
from monitor.text import counted

DAY = date(2025, 9, 9)
START = new_york_moment(DAY, TRACE_OPENS)
BOARD = Board(
    seed=1,
    tickers=("FNCL", "G2SF", "FNCI"),
    months=2,
    coupons=(5.0, 5.5, 6.0),
    lead_trades=1200,
    other_trades=200,
    rolls=80,
    bad_prints=3,
    bad_runs=1,
    bad_thin_prints=3,
    bad_rolls=2,
    mean_delay_seconds=45,
    cancelled_share=0.004,
    corrected_share=0.002,
    special_share=0.01,
)
# Each poll, and each burst of the feed's messages, is real work for the daemon. They are few, so
# that the whole day is soon over.
_POLL_SECONDS = 900
_BURSTS_A_POLL = 10
_MISHAPS = Mishaps(loss=0.15, duplication=0.05, reordering=0.05, seed=1)
_LONGEST_WAIT_SECONDS = 60  # in real time, for a burst to be stored


class Fault(NamedTuple):
    """A planted bad print, or the two legs of a planted bad roll."""

    kind: str
    trades: tuple[TradeReport, ...]
    is_flagged: bool  # at the close; a roll counts only if both its legs are


class DemoResult(NamedTuple):
    database: Path
    report: Path
    trades: int
    faults: list[Fault]
    other_flags: int  # flagged trades that were not planted
    remark: str  # says how the trades arrived, and ends with a newline


def demo_folder(chosen: Path | None) -> Path:
    """./demo by default, or a temporary folder if nothing can be written here."""
    if chosen or os.access(".", os.W_OK):
        return chosen or Path("demo")
    return Path(tempfile.mkdtemp(prefix="tba-monitor-demo-"))


def run_demo(
    folder: Path,
    clock: FastClock,
    source: str = "finra",
    *,
    poll_seconds: int = _POLL_SECONDS,
    on_ready: Callable[[Config], None] | None = None,
) -> DemoResult:
    """Plays the day, and writes its database and its report into `folder`.

    It reads no config and no environment, so it cannot reach the user's database or alert channels.
    `on_ready` is called before the first cycle. Raises MonitorError if the day ended with a
    problem, without scores or without its report.
    """
    database = folder / "demo.db"
    engine = fresh_database(database)

    def configure(**sections: Any) -> Config:
        common = {
            "database": str(database),
            "watch": {
                "coupons": dict.fromkeys(BOARD.tickers, BOARD.coupons),
                "months": BOARD.months,
            },
            "daemon": {"poll_seconds": poll_seconds},
            "reports": {"folder": folder / "reports"},
        }
        config = Config.model_validate(common | sections)
        if on_ready:
            on_ready(config)
        return config

    try:
        remark = (_play_through_spds if source == "spds" else _play_through_finra)(
            engine, clock, configure
        )
        return _outcome(engine, database, remark)
    finally:
        engine.dispose()


def _play_through_finra(engine: Engine, clock: FastClock, configure: Callable[..., Config]) -> str:
    with SimulatedFinra(lambda day: BOARD.simulate_day(day).publications, clock) as server:
        # The permission is for our own simulator, which is all that this config can reach.
        finra = {"enabled": True, "have_permission": True, "base_url": server.url, "sweep_days": 0}
        config = configure(finra=finra)
        with Daemon(engine, config, clock) as daemon:
            seconds = config.daemon.poll_seconds
            fast_forward(daemon.jobs(), seconds, clock, polling_ends(DAY) + timedelta(0, seconds))
    wait = duration(timedelta(seconds=seconds))
    return f"To be quick, the demo polled only every {wait}. That is much of each trade's lag.\n"


def _play_through_spds(engine: Engine, clock: FastClock, configure: Callable[..., Config]) -> str:
    lines = free_lines(2)
    unsent = deque(day_messages(DAY, BOARD.simulate_day(DAY).publications))
    with SimulatedSpds(lines, f"SIM{DAY:%y%m%d}", _MISHAPS) as feed:
        spds = {"enabled": True, "feeds": lines, "rerequest": [feed.request_server]}
        # The fast clock leaps ahead, and each leap would otherwise look like a silent feed.
        config = configure(spds=spds | {"silent_seconds": 3600})
        # The feed carries only today's trades. A desk would import the day before from a file.
        history = Rows(BOARD.simulate_day(add_trading_days(DAY, -1)).reports, [])
        Pipeline(engine, config).store([history], source="import", received_at=None)
        step = timedelta(seconds=config.daemon.poll_seconds / _BURSTS_A_POLL)
        with Daemon(engine, config, clock) as daemon:
            while unsent:
                for job in daemon.jobs():
                    job()
                for _ in range(_BURSTS_A_POLL):
                    clock.advance_to(clock.now() + step)
                    burst = []
                    while unsent and unsent[0].at <= clock.now():
                        burst.append(unsent.popleft().content)
                    feed.send(burst)
                    feed.heartbeat(ends_session=not unsent)
                    _attend_until_stored(daemon, engine, feed.next_sequence)
            for job in daemon.jobs():
                job()
    return (
        f"Each of the feed's two lines lost {_MISHAPS.loss:.0%} of its packets. After "
        f"{counted(len(feed.requests), 'request')} to send some again, all "
        f"{feed.next_sequence - 1:,} messages had come.\n"
    )


def _attend_until_stored(daemon: Daemon, engine: Engine, next_sequence: int) -> None:
    until = time.monotonic() + _LONGEST_WAIT_SECONDS
    while True:
        daemon.attend()
        with reading(engine) as connection:
            positions = stored_positions(connection)
        if any(each.next == next_sequence and not each.missing for each in positions):
            return
        if time.monotonic() > until:
            raise MonitorError("the simulated feed's messages did not all arrive on loopback")
        time.sleep(0.003)


def fresh_database(path: Path) -> Engine:
    """A new, empty database. It replaces an earlier demo's, but never one with real trades."""
    earlier = open_database(str(path))
    with DaemonLock(earlier):
        with reading(earlier) as connection:
            if stored_span(connection) and not is_simulated(connection):
                raise InputError(f"{path} holds real trades; give the demo another --out")
        earlier.dispose()
        try:
            for suffix in ("-wal", "-shm", ""):
                Path(f"{path}{suffix}").unlink(missing_ok=True)
        except OSError as error:
            raise MonitorError(f"cannot replace {path}: {error.strerror}") from None
        engine = open_database(str(path))
    with writing(engine) as connection:
        mark_simulated(connection)
    return engine


def _outcome(engine: Engine, database: Path, remark: str) -> DemoResult:
    with reading(engine) as connection:
        day = tally(connection, Selection(first_day=DAY, last_day=DAY))
        flagged = {(t.symbol, t.executed_at, t.price) for t in flagged_trades(connection, DAY)}
        reported, problems = read_reported(connection).get(DAY), open_problems(connection)
    if problems:
        subject, cause = problems[0].subject, problems[0].cause
        raise MonitorError(f"the demo ended on a problem with {subject}: {cause}")
    if not day.scored:
        raise MonitorError("the demo scored no trade; the log above says why")
    if reported is None:
        raise MonitorError("the demo ended without its report; the log above says why")
    faults = _planted_faults(flagged)
    others = flagged - {trade[:3] for fault in faults for trade in fault.trades}
    return DemoResult(database, Path(reported.path), day.trades, faults, len(others), remark)


def _planted_faults(flagged: Container[tuple[str, datetime, float]]) -> list[Fault]:
    """`flagged` has the symbol, time and price of each flagged trade."""
    tape = BOARD.simulate_day(DAY)
    kinds: dict[str, list[tuple[TradeReport, ...]]] = {
        "Bad prints in the liquid stack": [(trade,) for trade in tape.bad_prints],
        "Bad prints in thin symbols": [(trade,) for trade in tape.bad_thin_prints],
        "Dollar rolls at an off-market drop": [(roll.front, roll.back) for roll in tape.bad_rolls],
    }
    return [
        Fault(kind, trades, all(trade[:3] in flagged for trade in trades))
        for kind, planted in kinds.items()
        for trades in planted
    ]
