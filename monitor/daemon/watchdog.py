"""Notices what no step can report: a silent feed, a database that is out, and a dead daemon."""

import hashlib
import logging
import os
from collections.abc import Callable, Collection
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from pydantic import SecretStr
from sqlalchemy import URL, Connection, Engine

from monitor.alerts import channels
from monitor.alerts.about_problems import problem_text
from monitor.config import Config
from monitor.errors import MonitorError
from monitor.market.calendar import session_at
from monitor.market.clock import Clock
from monitor.market.times import trading_day
from monitor.store.engines import writing
from monitor.store.problems import (
    ProblemLog,
    end_problem,
    mark_announced,
    open_problems,
    report_problem,
)
from monitor.store.vitals import last_arrival
from monitor.transport import Transport

log = logging.getLogger(__name__)

SILENCE = "silence"
HEARTBEAT = "heartbeat"
DATABASE = "database"

_THE_DATABASE = "the database"


def review_silence(
    connection: Connection, minutes: float, sources: Collection[str], now: datetime
) -> None:
    """Reports market hours without a new trade, until one comes."""
    problems = {problem.key: problem for problem in open_problems(connection)}
    today, silence = trading_day(now), problems.get(SILENCE)
    arrival = last_arrival(connection, trading_day(silence.started_at) if silence else today)
    if silence and arrival and arrival > silence.started_at:
        end_problem(connection, SILENCE, now)
        return
    session = session_at(now)
    if not (minutes and session):
        return
    since = max(arrival or session.opens, session.opens)
    # A silence is no news while its likely cause is known.
    if now - since >= timedelta(minutes=minutes) and problems.keys().isdisjoint(sources):
        cause = "no trade has arrived, though the market is open"
        report_problem(connection, SILENCE, "the feed", cause, now, since=since, is_urgent=True)


class _Outage(NamedTuple):
    began_at: datetime
    seen_at: datetime
    cause: str
    is_announced: bool


class OutageNote:
    """The one problem that cannot go in the database while it lasts is kept in a file.

    A full disk may refuse the cause, but the file's name and times need no room: its name says
    whether it was announced, and its modification time when it began.
    """

    def __init__(self, database: Path | URL, config: Config, clock: Clock) -> None:
        if isinstance(database, URL):
            # Without the password, which may be what is wrong, and then mended.
            where = database.host, database.port, database.database, database.query.get("options")
            name = hashlib.sha256(repr(where).encode()).hexdigest()[:8]
            stem = config.reports.folder / f".postgresql-{name}"
        else:
            stem = database.resolve()
        self._files = {False: Path(f"{stem}.outage"), True: Path(f"{stem}.outage-announced")}
        self._grace = timedelta(minutes=config.alerts.failing_minutes)
        self._clock = clock
        self._outage = self._read()

    @property
    def is_open(self) -> bool:
        return self._outage is not None

    def failed(self, cause: str, send: Callable[[str], bool]) -> None:
        """The outbox cannot be written, so once the outage has lasted, its alert goes by `send`."""
        now = self._clock.now()
        outage = self._outage or _Outage(now, now, cause, False)
        self._keep(outage := outage._replace(seen_at=now, cause=cause))
        if not outage.is_announced and now - outage.began_at >= self._grace:
            text = f"Problem with {problem_text(_THE_DATABASE, outage.began_at, cause, now)}"
            self._keep(outage._replace(is_announced=send(text)))

    def works(self, engine: Engine) -> None:
        """Enters the outage in the record, from which its end is announced like any other's."""
        if (outage := self._outage) is None:
            return
        now = self._clock.now()
        with writing(engine) as connection:
            report_problem(
                connection,
                DATABASE,
                _THE_DATABASE,
                outage.cause,
                outage.seen_at,
                since=outage.began_at,
            )
            if outage.is_announced:
                mark_announced(connection, open_problems(connection, DATABASE), outage.seen_at)
            end_problem(connection, DATABASE, now)
        self._outage = None
        for file in self._files.values():
            with suppress(OSError):
                file.unlink()

    def _read(self) -> _Outage | None:
        for is_announced, file in self._files.items():
            with suppress(OSError):
                began_at = datetime.fromtimestamp(file.stat().st_mtime, UTC)
                cause = file.read_text(encoding="utf-8", errors="replace")
                return _Outage(began_at, began_at, cause or "it could not be written", is_announced)
        return None

    def _keep(self, outage: _Outage) -> None:
        self._outage, file = outage, self._files[outage.is_announced]
        with suppress(OSError):
            self._files[not outage.is_announced].rename(file)
        with suppress(OSError):
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(outage.cause, encoding="utf-8", errors="replace")
        with suppress(OSError):
            os.utime(file, (outage.began_at.timestamp(),) * 2)


def call_heartbeat(url: SecretStr, clock: Clock) -> None:
    """Raises MonitorError, whose message never holds the address."""
    address = url.get_secret_value()
    transport = Transport(address, clock, timeout=channels.TIMEOUT_SECONDS, max_bytes=1_000_000)
    try:
        status = transport.request("GET", address).status
    finally:
        transport.close()
    if not 200 <= status < 300:
        raise MonitorError(f"HTTP {status}")


def beat_if_healthy(url: SecretStr, problems: ProblemLog, clock: Clock) -> None:
    if all(problem.dismissed_at or problem.key == HEARTBEAT for problem in problems.open()):
        try:
            call_heartbeat(url, clock)
        except MonitorError as error:
            problems.report(HEARTBEAT, "the heartbeat URL", str(error))
        else:
            problems.end(HEARTBEAT)
