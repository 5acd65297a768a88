"""Alerts are stored with the facts that they announce, and sent afterwards.

A crash can thus lose none. One that falls between a post and its record repeats that post.
"""

import logging
import threading
from datetime import datetime, timedelta
from enum import StrEnum
from pathlib import Path

from sqlalchemy import Connection, Engine

from monitor.alerts.channels import Channel, Channels, SendError
from monitor.market.clock import Clock
from monitor.market.times import NEW_YORK, trading_day
from monitor.store import outbox as stored
from monitor.store.engines import reading, writing
from monitor.store.outbox import Dispatch
from monitor.store.problems import end_problem, open_problems, report_problem

log = logging.getLogger(__name__)

_PROBLEM = "channel/"
_FIRST_RETRY_SECONDS = 30
_LONGEST_RETRY_SECONDS = 900
_TRIES_OF_A_REFUSED_MESSAGE = 3


class AlertKind(StrEnum):
    FLAGS = "flags"
    RETRACTION = "retraction"
    CATCH_UP = "catch-up"
    PROBLEM = "problem"
    REMINDER = "reminder"
    RECOVERY = "recovery"
    REPORT = "report"


def clock_text(moment: datetime, now: datetime) -> str:
    """New York time, with the date unless that is today."""
    date = "" if trading_day(moment) == trading_day(now) else f"{trading_day(moment)} "
    return f"{date}{moment.astimezone(NEW_YORK):%H:%M:%S} ET"


class Outbox:
    """One thread may `deliver` while another does the rest."""

    def __init__(self, engine: Engine, clock: Clock, channels: Channels) -> None:
        self._engine, self._clock = engine, clock
        self.channels = channels
        self._sending = threading.Lock()
        self._unrecorded: set[tuple[int, str]] = set()  # sent, as the database failed

    def add(
        self, connection: Connection, kind: AlertKind, text: str, attachment: Path | None = None
    ) -> int:
        """Queues an alert in the caller's transaction, and gives its id."""
        channels = self.channels.reports if kind is AlertKind.REPORT else self.channels.alerts
        names = [channel.name for channel in channels]
        path = str(attachment.absolute()) if attachment else None
        return stored.add_alert(connection, kind.value, text, self._clock.now(), names, path)

    def is_cooling_down(self, connection: Connection, kind: AlertKind, minutes: float) -> bool:
        raised_at = stored.last_raised(connection, kind.value)
        if raised_at is None:
            return False
        return timedelta(0) <= self._clock.now() - raised_at < timedelta(minutes=minutes)

    def log_new(self) -> None:
        with reading(self._engine) as connection:
            new = stored.unlogged_alerts(connection)
        for alert, text in new:
            log_alert(text)
            with writing(self._engine) as connection:
                stored.mark_logged(connection, alert, self._clock.now())

    def forget_removed_channels(self) -> None:
        """Gives up what is owed to channels that the config no longer has."""
        names, why = self.channels.by_name, "it is no longer in the config"
        with writing(self._engine) as connection:
            for dispatch in stored.owed_dispatches(connection):
                if dispatch.channel not in names:
                    stored.update_dispatch(connection, dispatch, send_at=None, last_error=why)
            for problem in open_problems(connection, _PROBLEM):
                if problem.key.removeprefix(_PROBLEM) not in names:
                    end_problem(connection, problem.key, self._clock.now(), why)

    def deliver(self) -> None:
        """Sends what is due. A channel that fails holds up no other."""
        with reading(self._engine) as connection:
            owed = stored.owed_dispatches(connection)
        # Strictly in order, or a retraction could come before its alert.
        free = self.channels.by_name
        for dispatch in owed:
            channel = free.get(dispatch.channel)
            if channel and (
                dispatch.send_at > self._clock.now() or not self._try(channel, dispatch)
            ):
                del free[channel.name]

    def send_unstored(self, text: str) -> bool:
        with self._sending:
            return send_at_once(self.channels, text)

    def _try(self, channel: Channel, dispatch: Dispatch) -> bool:
        """Says whether the channel is done with this message."""
        if dispatch[:2] not in self._unrecorded:
            try:
                with self._sending:
                    channel.send(
                        dispatch.text, Path(path) if (path := dispatch.attachment) else None
                    )
            except SendError as error:
                return self._note_failure(channel, dispatch, error)
            self._unrecorded.add(dispatch[:2])
        now, attempts = self._clock.now(), dispatch.attempts + 1
        with writing(self._engine) as connection:
            stored.update_dispatch(
                connection, dispatch, attempts=attempts, last_error=None, send_at=None, sent_at=now
            )
            end_problem(connection, _PROBLEM + channel.name, now)
        self._unrecorded.remove(dispatch[:2])
        return True

    def _note_failure(self, channel: Channel, dispatch: Dispatch, error: SendError) -> bool:
        now, attempts = self._clock.now(), dispatch.attempts + 1
        pause = min(_FIRST_RETRY_SECONDS * 2**dispatch.attempts, _LONGEST_RETRY_SECONDS)
        gives_up = error.is_final and attempts >= _TRIES_OF_A_REFUSED_MESSAGE
        outcome = "is given up" if gives_up else "will be tried again"
        log.warning("%s failed: %s; alert %d %s", channel.subject, error, dispatch.alert, outcome)
        send_at = None if gives_up else now + timedelta(seconds=max(pause, error.retry_after))
        with writing(self._engine) as connection:
            stored.update_dispatch(
                connection, dispatch, attempts=attempts, last_error=str(error), send_at=send_at
            )
            report_problem(connection, _PROBLEM + channel.name, channel.subject, str(error), now)
        return gives_up


def send_at_once(channels: Channels, text: str) -> bool:
    """One try, for when the database itself is the trouble. Says whether it reached anyone."""
    log_alert(text)
    failures = 0
    for channel in channels.alerts:
        try:
            channel.send(text)
        except SendError as error:
            log.warning("%s failed: %s", channel.subject, error)
            failures += 1
    return not failures or failures < len(channels.alerts)


def log_alert(text: str) -> None:
    log.warning("ALERT %s", text)
