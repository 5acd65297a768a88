"""The outbox, in which alerts are stored before they are sent.

An alert is stored in the same transaction that marks its flags or problems as announced, so a crash
loses no alert. If the crash comes after a message was sent, but before that was recorded, the
message is sent again.
"""

import logging
from collections import Counter
from collections.abc import Iterable
from datetime import datetime, timedelta
from enum import StrEnum
from pathlib import Path

from sqlalchemy import Connection, Engine

from monitor.alerts.channels import Channels
from monitor.alerts.posting import Channel, SendError
from monitor.market.clock import Clock
from monitor.market.times import NEW_YORK, trading_day
from monitor.store import outbox as stored
from monitor.store.engines import reading, writing
from monitor.store.outbox import Dispatch
from monitor.store.problems import end_problem, open_problems, rename_problem, report_problem
from monitor.text import counted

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
    """Queues alerts and sends them. Several threads may call `deliver`, for different channels."""

    def __init__(self, engine: Engine, clock: Clock, channels: Channels) -> None:
        self._engine, self._clock = engine, clock
        self.channels = channels
        # Dispatches that were sent just as the database failed, and so are not yet marked as sent.
        self._unrecorded: set[tuple[int, str]] = set()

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
            _log_alert(text)
            with writing(self._engine) as connection:
                stored.mark_logged(connection, alert, self._clock.now())

    def follow_config(self) -> None:
        """Matches the stored queues to the config's channels. Call it once, before `deliver`."""
        with writing(self._engine) as connection:
            self._carry_over_former_queues(connection)
            self._give_up_removed_queues(connection)

    def deliver(self, channels: Iterable[Channel]) -> None:
        """Sends each of these channels the alerts that are due. A failing one stops no other."""
        with reading(self._engine) as connection:
            owed = stored.owed_dispatches(connection)
        # A channel's messages go strictly in order, or a retraction could overtake its alert.
        free = {channel.name: channel for channel in channels}
        for dispatch in owed:
            channel = free.get(dispatch.channel)
            if channel and (
                dispatch.send_at > self._clock.now() or not self._try(channel, dispatch)
            ):
                del free[channel.name]

    def _carry_over_former_queues(self, connection: Connection) -> None:
        """Gives each channel the alerts that version 0.2 had queued for its URL.

        That version kept one queue for each URL, named by the URL's position in the config.
        """
        for _, channels, former_name in self.channels.destinations:
            names = [channel.name for channel in channels]
            if former_name in names:
                continue
            stored.hand_over_queue(connection, former_name, names)
            if len(names) == 1:
                rename_problem(connection, _PROBLEM + former_name, _PROBLEM + names[0])
            else:
                ending = "each of its recipients is now followed separately"
                end_problem(connection, _PROBLEM + former_name, self._clock.now(), ending)

    def _give_up_removed_queues(self, connection: Connection) -> None:
        names = {channel.name for channel in self.channels.alerts + self.channels.reports}
        why = "it is no longer in the config"
        given_up: Counter[str] = Counter()
        for dispatch in stored.owed_dispatches(connection):
            if dispatch.channel not in names:
                stored.update_dispatch(connection, dispatch, send_at=None, last_error=why)
                given_up[dispatch.channel] += 1
        for problem in open_problems(connection, _PROBLEM):
            if (name := problem.key.removeprefix(_PROBLEM)) not in names:
                loss = f", and never got {counted(given_up[name], 'alert')}" * (name in given_up)
                end_problem(connection, problem.key, self._clock.now(), why + loss)

    def _try(self, channel: Channel, dispatch: Dispatch) -> bool:
        """Sends one message. Returns whether the channel may go on to its next."""
        key = dispatch.alert, dispatch.channel
        if key not in self._unrecorded:
            attachment = Path(dispatch.attachment) if dispatch.attachment else None
            try:
                channel.send(dispatch.text, attachment, dispatch.parts_sent or 0)
            except SendError as error:
                return self._note_failure(channel, dispatch, error)
            self._unrecorded.add(key)
        now, attempts = self._clock.now(), dispatch.attempts + 1
        with writing(self._engine) as connection:
            stored.update_dispatch(
                connection, dispatch, attempts=attempts, last_error=None, send_at=None, sent_at=now
            )
            end_problem(connection, _PROBLEM + channel.name, now)
        self._unrecorded.remove(key)
        return True

    def _note_failure(self, channel: Channel, dispatch: Dispatch, error: SendError) -> bool:
        """Schedules the next try, or gives the message up. Returns whether it was given up."""
        now, attempts = self._clock.now(), dispatch.attempts + 1
        pause = min(_FIRST_RETRY_SECONDS * 2**dispatch.attempts, _LONGEST_RETRY_SECONDS)
        gives_up = error.is_final and attempts >= _TRIES_OF_A_REFUSED_MESSAGE
        outcome = "is given up" if gives_up else "will be tried again"
        log.warning("%s failed: %s; alert %d %s", channel.subject, error, dispatch.alert, outcome)
        send_at = None if gives_up else now + timedelta(seconds=max(pause, error.retry_after))
        with writing(self._engine) as connection:
            stored.update_dispatch(
                connection,
                dispatch,
                attempts=attempts,
                last_error=str(error),
                send_at=send_at,
                parts_sent=max(error.parts_sent, dispatch.parts_sent or 0),
            )
            # The loss of an alert is announced at once. The channel refused only that message, so
            # its next one will probably go through and end the problem.
            key, cause = _PROBLEM + channel.name, f"{error}{'; an alert was given up' * gives_up}"
            report_problem(connection, key, channel.subject, cause, now, is_urgent=gives_up)
        return gives_up


def send_at_once(channels: Channels, text: str) -> bool:
    """Tries each channel once, for when the database is out and nothing can be queued.

    Returns false if there are channels and every one of them failed.
    """
    _log_alert(text)
    failures = 0
    for channel in channels.alerts:
        try:
            channel.send(text)
        except SendError as error:
            log.warning("%s failed: %s", channel.subject, error)
            failures += 1
    return not failures or failures < len(channels.alerts)


def _log_alert(text: str) -> None:
    log.warning("ALERT %s", text)
