"""Watches for failures that no step can record: a silent feed, a database outage, a dead daemon."""

from collections.abc import Collection
from datetime import datetime, timedelta
from pathlib import Path

from pydantic import SecretStr
from sqlalchemy import URL, Connection, Engine

from monitor.alerts import posting
from monitor.alerts.about_problems import problem_text
from monitor.alerts.channels import Channels
from monitor.alerts.sending import send_at_once
from monitor.config import Config
from monitor.errors import MonitorError, first_line
from monitor.market.calendar import session_surely_open
from monitor.market.clock import Clock
from monitor.market.times import trading_day
from monitor.store.engines import DatabaseGoneError, writing
from monitor.store.outage import DATABASE, THE_DATABASE, Outage, OutageNote
from monitor.store.problems import (
    ProblemLog,
    end_problem,
    mark_announced,
    open_problems,
    report_problem,
)
from monitor.store.vitals import last_arrival
from monitor.transport import Transport

SILENCE = "silence"
HEARTBEAT = "heartbeat"


def review_silence(
    connection: Connection, minutes: float, sources: Collection[str], now: datetime
) -> None:
    """Opens a problem after `minutes` of market hours without a trade. The next trade ends it."""
    problems = {problem.key: problem for problem in open_problems(connection)}
    today, silence = trading_day(now), problems.get(SILENCE)
    arrival = last_arrival(connection, trading_day(silence.started_at) if silence else today)
    if silence and arrival and arrival > silence.started_at:
        end_problem(connection, SILENCE, now)
        return
    session = session_surely_open(now)
    if not (minutes and session):
        return
    since = max(arrival or session.opens, session.opens)
    # While a source is known to be down, a second alert about the silence would add nothing.
    if now - since >= timedelta(minutes=minutes) and problems.keys().isdisjoint(sources):
        cause = "no trade has arrived, though the market is open"
        report_problem(connection, SILENCE, "the feed", cause, now, since=since, is_urgent=True)


class OutageWatch:
    """Follows an outage of the database, which no step can record while it lasts."""

    def __init__(self, database: Path | URL, config: Config, clock: Clock) -> None:
        self._note = OutageNote(database, config.reports.folder)
        self._grace = timedelta(minutes=config.alerts.failing_minutes)
        self._clock = clock
        self._outage = self._note.read()

    @property
    def is_open(self) -> bool:
        return self._outage is not None

    def failed(self, error: Exception, channels: Channels) -> None:
        """Notes the outage, and sends its alert directly, since nothing can be queued.

        A lock or a restart may soon pass, so the alert waits for `failing_minutes`. It does not
        wait if the database is gone.
        """
        now, cause = self._clock.now(), first_line(error)
        began_at = min(self._outage.began_at, now) if self._outage else now
        is_announced = bool(self._outage and self._outage.is_announced)
        self._keep(Outage(began_at, now, cause, is_announced))
        is_due = isinstance(error, DatabaseGoneError) or now - began_at >= self._grace
        if is_due and not is_announced:
            text = f"Problem with {problem_text(THE_DATABASE, began_at, cause, now)}"
            self._keep(Outage(began_at, now, cause, is_announced=send_at_once(channels, text)))

    def works(self, engine: Engine) -> None:
        """Ends any outage, now that the database works again.

        The outage is entered in the table `problems`, so that its end is announced like that of any
        other problem.
        """
        if self._outage is None:
            return
        began_at, seen_at, cause, is_announced = self._outage
        with writing(engine) as connection:
            report_problem(connection, DATABASE, THE_DATABASE, cause, seen_at, since=began_at)
            if is_announced:
                mark_announced(connection, open_problems(connection, DATABASE), seen_at)
            end_problem(connection, DATABASE, self._clock.now())
        self._outage = None
        self._note.remove()

    def _keep(self, outage: Outage) -> None:
        self._outage = outage
        self._note.write(outage)


def call_heartbeat(url: SecretStr, clock: Clock) -> None:
    """Calls the heartbeat URL. Raises MonitorError, whose message never holds that URL."""
    address = url.get_secret_value()
    transport = Transport(address, clock, timeout=posting.TIMEOUT_SECONDS, max_bytes=1_000_000)
    try:
        status = transport.request("GET", address).status
    finally:
        transport.close()
    if not 200 <= status < 300:
        raise MonitorError(f"HTTP {status}")


def beat_if_healthy(url: SecretStr, problems: ProblemLog, clock: Clock) -> None:
    """Calls the heartbeat URL unless a problem is open. The service there notices the silence."""
    if all(problem.dismissed_at or problem.key == HEARTBEAT for problem in problems.open()):
        try:
            call_heartbeat(url, clock)
        except MonitorError as error:
            problems.report(HEARTBEAT, "the heartbeat URL", str(error))
        else:
            problems.end(HEARTBEAT)
