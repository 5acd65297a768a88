"""SPDS as a source: stores what the receiver has heard, with the point from which to resume."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date, datetime, timedelta
from typing import Any

from sqlalchemy import Connection

from monitor.daemon.feed import Feed, Polled
from monitor.daemon.spds_watch import SPDS, SUBJECT, SpdsWatch
from monitor.errors import InputError
from monitor.market.calendar import session_surely_open
from monitor.market.clock import Clock
from monitor.market.times import NEW_YORK, trading_day
from monitor.market.trade import RejectedRow, TradeReport
from monitor.pipeline import Pipeline, Rows, SourceDay
from monitor.sources.spds.decoder import Decoder, shown
from monitor.sources.spds.lines import buffer_warning
from monitor.sources.spds.receiver import HEARTBEAT_SECONDS, START_SECONDS, Heard, Receiver
from monitor.sources.spds.sequencing import Position
from monitor.store.engines import reading
from monitor.store.state import passed_over_key, read_state
from monitor.text import counted

log = logging.getLogger(__name__)


_SESSIONS = "spds.sessions"  # the key under which the resume point is stored

_RESTART_SECONDS = 5
_LONGEST_CATCH_UP_SECONDS = 600  # in `run --once`


def stored_positions(connection: Connection) -> list[Position]:
    """How far each recent session has been stored."""
    return list(map(Position.from_json, read_state(connection, _SESSIONS, [])))


class SpdsFeed(Feed):
    source = SPDS
    subject = SUBJECT
    is_streaming = True

    def __init__(self, pipeline: Pipeline, clock: Clock) -> None:
        self._pipeline, self._clock, self._settings = pipeline, clock, pipeline.config.spds
        self._decoder = Decoder(pipeline.config.files)
        self._receiver: Receiver | None = None
        self._wake: Callable[[], None] = lambda: None
        self._started_at, self._restarted_at = clock.monotonic(), -math.inf
        self._heard_at: float | None = None
        # A batch that could not be stored waits here until the database is back.
        self._unstored: Heard | None = None
        self._positions: Sequence[Position] = []
        # How many of a day's messages were passed over, by kind.
        self._counts: tuple[date, Counter[str]] | None = None
        self._watch = SpdsWatch(pipeline, clock)

    def start(self, wake: Callable[[], None]) -> None:
        self._wake = wake
        with reading(self._pipeline.engine) as connection:
            self._positions = stored_positions(connection)
        receiver = self._listen()
        receiver.wait_for(lambda _: True, START_SECONDS)
        self._started_at = self._clock.monotonic()
        log.info("SPDS: listening on %s", " and ".join(self._settings.feeds))
        if warning := buffer_warning(receiver.buffer_bytes):
            log.warning("SPDS: %s", warning)

    def stop(self) -> None:
        if self._receiver:
            self._receiver.close()

    def is_behind_on(self, day: date) -> bool:
        is_starting = self._clock.monotonic() < self._started_at + HEARTBEAT_SECONDS
        return (is_starting and self._heard_at is None) or _awaits_missing_messages(self._positions)

    def poll(self, deadline: float, first_day: date) -> Polled:
        assert self._receiver
        receiver, new_trades = self._receiver, 0
        if deadline == math.inf:  # in `run --once`, which has no later poll to leave anything to
            is_open = session_surely_open(self._clock.now())
            seconds = self._settings.silent_seconds if is_open else HEARTBEAT_SECONDS
            receiver.wait_for(lambda batch: batch.is_alive, seconds)
            receiver.wait_for(
                lambda b: not _awaits_missing_messages(b.positions), _LONGEST_CATCH_UP_SECONDS
            )
        if self._unstored:
            new_trades += self._store(self._unstored)
        has_ended, batch = receiver.has_ended, receiver.take()
        new_trades += self._store(batch)
        if receiver.heard_at is not None:
            self._heard_at = receiver.heard_at
        outage = "the process that receives it has ended" if has_ended else self._outage(batch)
        if has_ended and self._clock.monotonic() >= self._restarted_at + _RESTART_SECONDS:
            self._restarted_at = self._clock.monotonic()
            self._listen()
        is_well = not outage and receiver.heard_at is not None and not self._is_silent()
        self._watch.review(batch, outage, is_well)
        return Polled(new_trades, outage)

    def _listen(self) -> Receiver:
        self.stop()
        self._receiver = Receiver(self._settings, self._positions, self._clock, self._wake)
        return self._receiver

    def _is_silent(self) -> bool:
        since = self._started_at if self._heard_at is None else self._heard_at
        return self._clock.monotonic() - since >= self._settings.silent_seconds

    def _outage(self, batch: Heard) -> str | None:
        """Why nothing is coming at a time when something should, or None if all is well."""
        if len(batch.faults) == len(self._settings.feeds):
            return "; ".join(batch.complaints.values())
        now = self._clock.now()
        session = session_surely_open(now)
        limit = timedelta(seconds=self._settings.silent_seconds)
        if session and now - session.opens >= limit and self._is_silent():
            return f"no heartbeat comes on {' or '.join(self._settings.feeds)}, in market hours"
        return None

    def _store(self, batch: Heard) -> int:
        """Stores the batch's rows and the new resume point, in one transaction."""
        if not (batch.messages or batch.junk_count or batch.positions != self._positions):
            return 0
        self._unstored, now = batch, self._clock.now()
        today, rows = trading_day(now), rows_of(batch, self._decoder)
        state: dict[str, Any] = {_SESSIONS: [position.to_json() for position in batch.positions]}
        counts = self._counts_of(today) + self._decoder.passed_over
        if self._decoder.passed_over:
            state[passed_over_key(today)] = counts
        stored = self._store_rows(rows, now, state)
        if rows.rejects:
            rejected = counted(len(rows.rejects), "reject")
            log.warning("SPDS: %s; the first: %s", rejected, rows.rejects[0].reason)
        self._unstored, self._positions, self._counts = None, batch.positions, (today, counts)
        return stored

    def _store_rows(self, rows: Rows, now: datetime, state: Mapping[str, Any]) -> int:
        """Stores the rows, and returns how many trades were new.

        If the pipeline refuses them, each half is tried separately, and so on until the row at
        fault is found. That row is stored as a reject, since it would otherwise block the feed for
        good. The resume point moves only with the last half.
        """
        reports, rejects = rows
        origin = SourceDay((reports[-1].reported_on if reports else None) or trading_day(now))
        try:
            return self._pipeline.store(
                [rows], source=SPDS, received_at=now, state=state, origin=origin
            ).stored
        except InputError as error:
            if not reports:
                raise
            if len(reports) == 1:
                refused = RejectedRow(self.subject, None, str(error), as_text(reports[0]))
                return self._store_rows(Rows([], [*rejects, refused]), now, state)
        half = len(reports) // 2
        old_resume_point = {_SESSIONS: [position.to_json() for position in self._positions]}
        stored = self._store_rows(Rows(reports[:half], []), now, old_resume_point)
        return stored + self._store_rows(Rows(reports[half:], rejects), now, state)

    def _counts_of(self, day: date) -> Counter[str]:
        if self._counts and self._counts[0] == day:
            return self._counts[1]
        with reading(self._pipeline.engine) as connection:
            return Counter(read_state(connection, passed_over_key(day), {}))


def rows_of(batch: Heard, decoder: Decoder) -> Rows:
    """Decodes a batch. Afterwards `decoder.passed_over` holds the counts of this batch alone."""
    decoder.passed_over.clear()
    rows = Rows([], [])
    for message in sorted(batch.messages):
        for row in decoder.read(message, SUBJECT):
            if isinstance(row, TradeReport):
                rows.reports.append(row)
            else:
                rows.rejects.append(row)
    for line, reason, content in batch.junk:
        rows.rejects.append(RejectedRow(f"{SUBJECT} {line}", None, reason, shown(content)))
    if unkept := batch.junk_count - len(batch.junk):
        decoder.passed_over["malformed message"] += unkept
    return rows


def as_text(report: TradeReport) -> str:
    executed_at = f"{report.executed_at.astimezone(NEW_YORK):%Y-%m-%d %H:%M:%S}"
    number = report.source_id or report.original_id
    return f"{report.action} {number} of {report.symbol} at {report.price} on {executed_at}"


def _awaits_missing_messages(positions: Iterable[Position]) -> bool:
    """Whether any gap in the feed's numbers is recent enough that it may still be filled."""
    return any(not gap.is_overdue for position in positions for gap in position.missing)
