"""Whether the monitor can be trusted just now: the facts, and how `status` words them.

Reading them takes a few indexed queries, and loads neither numpy nor the calendar.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum
from pathlib import Path
from statistics import median_high, median_low
from typing import Any, NamedTuple

from sqlalchemy import Engine

from monitor.errors import MonitorError
from monitor.market.wording import SIMULATED, day_and_clock, duration
from monitor.store import vitals
from monitor.store.daemon_lock import DaemonLock
from monitor.store.database import opened
from monitor.store.engines import (
    DatabaseGoneError,
    NoDatabaseError,
    parse_location,
    place_of,
    reading,
)
from monitor.store.outage import DATABASE, THE_DATABASE, Outage, OutageNote
from monitor.store.outbox import count_waiting
from monitor.store.problems import Problem, by_subject, open_problems
from monitor.store.state import is_simulated
from monitor.text import counted

_SHORTEST_STALL = timedelta(minutes=5)
_CYCLES_MISSED_IN_A_STALL = 3
_PROBLEMS_LISTED = 20
_PROBLEM_FIELDS = ("id", "key", "subject", "cause", "started_at", "seen_at", "dismissed_at")


class DaemonState(StrEnum):
    NEVER_RUN = "never-run"
    RUNNING = "running"
    STALLED = "stalled"  # the process is there, but its cycles have stopped
    STOPPED = "stopped"
    SCHEDULED = "scheduled"  # `run --once` is being run at its usual interval
    OVERDUE = "overdue"  # `run --once` has not been run for three of its usual intervals


_STATE_TEXTS = {
    DaemonState.RUNNING: "running",
    DaemonState.STALLED: "stalled",
    DaemonState.STOPPED: "not running",
    DaemonState.SCHEDULED: "run with --once",
    DaemonState.OVERDUE: "run with --once, and overdue",
}


class Finding(NamedTuple):
    """A line of `status` or of `check`."""

    name: str
    text: str
    is_sound: bool = True


@dataclass(frozen=True, kw_only=True)
class Status:
    at: datetime
    daemon: DaemonState
    last_cycle_at: datetime | None  # when the last cycle began
    cycle_seconds: float | None  # how long the last whole cycle took
    poll_seconds: int | None
    sources: dict[str, datetime | None]  # each one's last good poll
    last_error: vitals.FailedPoll | None
    latest_trade_at: datetime | None
    lag: timedelta | None  # from execution to arrival: the median of the last trades
    alerts_waiting: int
    last_report: str | None
    problems: list[Problem]  # open and not dismissed
    dismissed: list[Problem]
    is_simulated: bool

    @property
    def is_alive(self) -> bool:
        return self.daemon in (DaemonState.RUNNING, DaemonState.SCHEDULED)

    @property
    def is_healthy(self) -> bool:
        return self.is_alive and not self.problems

    def as_json(self) -> dict[str, Any]:
        """Plain values, with times as ISO 8601 text in UTC."""
        return _plain(
            {
                "healthy": self.is_healthy,
                "at": self.at,
                "daemon": self.daemon.value,
                "last_cycle_at": self.last_cycle_at,
                "cycle_seconds": self.cycle_seconds,
                "poll_seconds": self.poll_seconds,
                "sources": {name: {"last_good_poll_at": at} for name, at in self.sources.items()},
                "last_error": self.last_error._asdict() if self.last_error else None,
                "latest_trade_at": self.latest_trade_at,
                "lag_seconds": None if self.lag is None else self.lag.total_seconds(),
                "alerts_waiting": self.alerts_waiting,
                "last_report": self.last_report,
                "problems": list(map(_problem_fields, self.problems)),
                "dismissed": list(map(_problem_fields, self.dismissed)),
                "simulated": self.is_simulated,
            }
        )

    def findings(self) -> Iterator[Finding]:
        yield Finding("Daemon", self._daemon_text(), self.is_alive)
        for source, at in self.sources.items():
            text = f"last good poll {self._ago(at)}" if at else "no recent poll succeeded"
            yield Finding(f"Source {source}", text)
        yield Finding("Last error", self._last_error_text())
        latest = self.latest_trade_at
        yield Finding("Latest trade", self._ago(latest) if latest else "none is stored")
        if self.lag is not None:
            yield Finding("Lag", f"{duration(self.lag)} from execution to arrival, typically")
        yield Finding("Alerts", f"{self.alerts_waiting or 'none'} waiting to be sent")
        if self.last_report:
            yield Finding("Last report", self.last_report)
        yield from (Finding("Problem", text, False) for text in self._listed(self.problems))
        yield from (Finding("Dismissed", text) for text in self._listed(self.dismissed))
        if self.is_simulated:
            yield Finding("Note", SIMULATED)

    def _daemon_text(self) -> str:
        if self.last_cycle_at is None:
            return "has never run on this database"
        text = f"{_STATE_TEXTS[self.daemon]}; last cycle {self._ago(self.last_cycle_at)}"
        if self.cycle_seconds and self.cycle_seconds >= 0.1:  # an idle cycle would show as 0.0
            text += f", in {self.cycle_seconds:.1f} s"
        return text

    def _last_error_text(self) -> str:
        if failed := self.last_error:
            return f"{self._ago(failed.polled_at)}, {failed.source}: {failed.error}"
        return "none"

    def _listed(self, problems: list[Problem]) -> Iterator[str]:
        groups = list(by_subject(problems).values())
        for first, *others in groups[:_PROBLEMS_LISTED]:
            more = f"; and {len(others):,} more like it" if others else ""
            since = self._ago(first.started_at)
            number = f" (problem {first.id})" if first.id else ""
            yield f"{first.subject}, since {since}: {first.cause}{more}{number}"
        if left := groups[_PROBLEMS_LISTED:]:
            yield f"and {counted(len(left), 'other')}; --format json lists them all"

    def _ago(self, moment: datetime) -> str:
        side = "from now" if moment - self.at > timedelta(seconds=1) else "ago"
        return f"{day_and_clock(moment)} ET ({duration(self.at - moment)} {side})"


def open_and_read_status(location: str, now: datetime, report_folder: Path) -> Status:
    """Raises DatabaseUnavailableError if the database is down, or if the daemon has lost it."""
    try:
        with opened(location) as engine:
            return read_status(engine, now, report_folder)
    except NoDatabaseError:
        if outage := OutageNote(parse_location(location), report_folder).read():
            raise DatabaseGoneError(outage.cause) from None
        raise


def read_status(engine: Engine, now: datetime, report_folder: Path | None = None) -> Status:
    """Reads the status. Pass the config's report folder, where an outage may have been noted."""
    with reading(engine) as connection:
        heartbeat, reported = vitals.read_heartbeat(connection), vitals.read_reported(connection)
        lags, problems = vitals.latest_lags(connection), open_problems(connection)
        facts: dict[str, Any] = {
            "sources": vitals.last_good_polls(connection),
            "last_error": vitals.last_failed_poll(connection),
            "latest_trade_at": vitals.latest_execution(connection),
            "alerts_waiting": count_waiting(connection),
            "is_simulated": is_simulated(connection),
        }
    if outage := OutageNote(place_of(engine), report_folder).read():
        problems.insert(0, _as_problem(outage))
    return Status(
        at=now,
        daemon=_daemon_state(heartbeat, engine, now),
        last_cycle_at=heartbeat.beat_at if heartbeat else None,
        cycle_seconds=heartbeat.cycle_seconds if heartbeat else None,
        poll_seconds=heartbeat.poll_seconds if heartbeat else None,
        lag=median_low(lags) if lags else None,
        last_report=reported[max(reported)].path if reported else None,
        problems=[problem for problem in problems if not problem.dismissed_at],
        dismissed=[problem for problem in problems if problem.dismissed_at],
        **facts,
    )


def _as_problem(outage: Outage) -> Problem:
    """The outage as a problem. It has no row in `problems` yet, so its id is 0."""
    blank = Problem._make([None] * len(Problem._fields))
    began_at, seen_at, cause, _ = outage
    return blank._replace(
        id=0, key=DATABASE, subject=THE_DATABASE, cause=cause, started_at=began_at, seen_at=seen_at
    )


def _daemon_state(heartbeat: vitals.Heartbeat | None, engine: Engine, now: datetime) -> DaemonState:
    if heartbeat is None:
        return DaemonState.NEVER_RUN
    usual = max(heartbeat.poll_seconds, median_high(heartbeat.intervals or [0]))
    allowed = max(_SHORTEST_STALL, timedelta(seconds=_CYCLES_MISSED_IN_A_STALL * usual))
    # The time is counted from the first cycle that did not finish, since on a full disk cycles may
    # keep beginning without ever ending. A time far in the future means that the clock was set back
    # since, and is no sign of life either.
    is_fresh = abs(now - (heartbeat.unfinished_since or heartbeat.beat_at)) <= allowed
    if not heartbeat.is_continuous:
        return DaemonState.SCHEDULED if is_fresh else DaemonState.OVERDUE
    try:
        is_running = DaemonLock(engine).is_held_elsewhere()
    except MonitorError:  # this user can read the database, but cannot open its lock file
        is_running = is_fresh
    if not is_running:
        return DaemonState.STOPPED
    return DaemonState.RUNNING if is_fresh else DaemonState.STALLED


def _problem_fields(problem: Problem) -> dict[str, Any]:
    return {name: getattr(problem, name) for name in _PROBLEM_FIELDS}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    return value.isoformat() if isinstance(value, datetime) else value
