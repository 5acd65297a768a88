"""SPDS as a source: stores what the receiver has heard, and says what it has not."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import date, datetime, timedelta
from typing import Any

from sqlalchemy import Connection

from monitor.config import Config
from monitor.daemon.feed import Feed, Polled
from monitor.errors import InputError, MonitorError
from monitor.market.calendar import (
    AFTER_MARKET_ENDS,
    TRACE_OPENS,
    session_on,
    trading_days,
)
from monitor.market.clock import Clock
from monitor.market.times import NEW_YORK, new_york_moment, trading_day
from monitor.market.trade import RejectedRow, TradeReport
from monitor.pipeline import Pipeline, Rows, SourceDay
from monitor.sources.spds.decoder import Decoder, shown
from monitor.sources.spds.receiver import Heard, Receiver
from monitor.sources.spds.sequencing import Missing, Position
from monitor.store.delivery_log import file_covering
from monitor.store.engines import reading, writing
from monitor.store.problems import ProblemLog
from monitor.store.state import read_state, write_state
from monitor.text import counted, counted_kinds

log = logging.getLogger(__name__)

SPDS = "spds"

_SESSIONS = "spds.sessions"  # the resume point
_COUNTS = "spds.counts.{day}"
_ACCOUNTED_TO = "spds.accounted_to"  # each earlier day was heard, or has had its problem
_GAP = "spds/gap/"
_UNHEARD = "spds/unheard/"
_LINE = "spds/line/"
_TAPE = "the SPDS tape"
_REMEDY = "Trades, cancels or corrections may be missing; import the day's end-of-day file"

_START_SECONDS = 30
_RESTART_SECONDS = 5
_REVIEW_SECONDS = 5
_QUIET_LINE_SECONDS = 300
_HEARTBEAT_SECONDS = 3  # long enough to hear one
_LONGEST_CATCH_UP_SECONDS = 600  # in `run --once`
_MOST_GAPS_NAMED = 3
_MOST_UNHEARD = timedelta(days=30)


def stored_positions(connection: Connection) -> list[Position]:
    """How far each recent session has been stored."""
    return list(map(Position.from_json, read_state(connection, _SESSIONS, [])))


class SpdsFeed(Feed):
    source = SPDS
    subject = "SPDS"
    is_streaming = True

    def __init__(self, pipeline: Pipeline, clock: Clock) -> None:
        self._pipeline, self._clock, self._settings = pipeline, clock, pipeline.config.spds
        self._decoder = Decoder(pipeline.config.files)
        self._receiver: Receiver | None = None
        self._wake: Callable[[], None] = lambda: None
        self._started_at, self._restarted_at = clock.monotonic(), -math.inf
        self._heard_at: float | None = None
        self._unstored: Heard | None = None  # it waits here while the database is away
        self._positions: Sequence[Position] = []
        self._counts: tuple[date, Counter[str]] | None = None
        self._watch = _Watch(pipeline, clock)

    def start(self, wake: Callable[[], None]) -> None:
        self._wake = wake
        with reading(self._pipeline.engine) as connection:
            self._positions = stored_positions(connection)
        self._listen().wait_for(lambda _: True, _START_SECONDS)
        self._started_at = self._clock.monotonic()
        log.info("SPDS: listening on %s", " and ".join(self._settings.feeds))

    def stop(self) -> None:
        if self._receiver:
            self._receiver.close()

    def is_behind_on(self, day: date) -> bool:
        is_starting = self._clock.monotonic() < self._started_at + _HEARTBEAT_SECONDS
        return (is_starting and self._heard_at is None) or _is_filling(self._positions)

    def poll(self, deadline: float, first_day: date) -> Polled:
        assert self._receiver
        receiver, new_trades = self._receiver, 0
        if deadline == math.inf:  # there will be no next poll
            is_open = _opened_at(self._clock.now())
            seconds = self._settings.silent_seconds if is_open else _HEARTBEAT_SECONDS
            receiver.wait_for(lambda batch: batch.is_alive, seconds)
            receiver.wait_for(lambda b: not _is_filling(b.positions), _LONGEST_CATCH_UP_SECONDS)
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
        """Why nothing comes, at a time when something should."""
        if len(batch.faults) == len(self._settings.feeds):
            return "; ".join(_cannot_listen(*fault) for fault in batch.faults.items())
        now = self._clock.now()
        opened_at = _opened_at(now)
        limit = timedelta(seconds=self._settings.silent_seconds)
        if opened_at and now - opened_at >= limit and self._is_silent():
            return f"no heartbeat comes on {' or '.join(self._settings.feeds)}, in market hours"
        return None

    def _store(self, batch: Heard) -> int:
        """Commits the batch's rows with the resume point that follows them."""
        if not (batch.messages or batch.junk_count or batch.positions != self._positions):
            return 0
        self._unstored, now = batch, self._clock.now()
        today, rows = trading_day(now), _rows_of(batch, self._decoder)
        state: dict[str, Any] = {_SESSIONS: [position.to_json() for position in batch.positions]}
        counts = self._counts_of(today) + self._decoder.passed_over
        if self._decoder.passed_over:
            state[_COUNTS.format(day=today)] = counts
        stored = self._store_rows(rows, now, state)
        if rows.rejects:
            rejected = counted(len(rows.rejects), "reject")
            log.warning("SPDS: %s; the first: %s", rejected, rows.rejects[0].reason)
        self._unstored, self._positions, self._counts = None, batch.positions, (today, counts)
        return stored

    def _store_rows(self, rows: Rows, now: datetime, state: Mapping[str, Any]) -> int:
        """A row that the pipeline refuses becomes a reject, or it would hold up all after it."""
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
                refused = RejectedRow(self.subject, None, str(error), _as_text(reports[0]))
                return self._store_rows(Rows([], [*rejects, refused]), now, state)
        half = len(reports) // 2
        unmoved = {_SESSIONS: [position.to_json() for position in self._positions]}
        stored = self._store_rows(Rows(reports[:half], []), now, unmoved)
        return stored + self._store_rows(Rows(reports[half:], rejects), now, state)

    def _counts_of(self, day: date) -> Counter[str]:
        if self._counts and self._counts[0] == day:
            return self._counts[1]
        with reading(self._pipeline.engine) as connection:
            return Counter(read_state(connection, _COUNTS.format(day=day), {}))


class _Watch:
    """Keeps the record of problems in line with what the feed has missed.

    A day's problem lasts until its messages come, or until its end-of-day file is imported.
    """

    def __init__(self, pipeline: Pipeline, clock: Clock) -> None:
        self._engine, self._clock = pipeline.engine, clock
        self._problems = ProblemLog(pipeline.engine, clock)
        self._lines = pipeline.config.spds.feeds
        self._left_out_since: dict[str, float] = {}  # by line: since when only others are heard
        self._reviewed: object = None
        self._reviewed_at = -math.inf

    def review(self, batch: Heard, outage: str | None, is_well: bool) -> None:
        """Silence out of hours is neither an outage, nor the end of one."""
        faults = self._line_faults(batch, is_well)
        standing = batch.troubles, faults, outage, is_well
        is_recent = self._clock.monotonic() < self._reviewed_at + _REVIEW_SECONDS
        if standing == self._reviewed and is_recent:
            return
        today = trading_day(self._clock.now())
        if outage:
            day = today if session_on(today) else None
            self._problems.report(SPDS, SpdsFeed.subject, outage, day=day, is_urgent=True)
        elif is_well:
            self._problems.end(SPDS)
        if not outage:
            self._review_lines(faults)
        self._note_unheard_days(batch.positions, today)
        self._review_days(batch.positions, is_silent=bool(outage))
        self._reviewed, self._reviewed_at = standing, self._clock.monotonic()

    def _line_faults(self, batch: Heard, is_well: bool) -> dict[str, str]:
        """A dead line loses nothing yet, but the other is then without a backup."""
        faults = {line: _cannot_listen(line, cause) for line, cause in batch.faults.items()}
        now = self._clock.monotonic()
        is_any_heard = any(batch.packets[line] for line in self._lines)
        for line in self._lines:
            is_dead = self._left_out_since.get(line) == -math.inf
            if batch.packets[line] or not (is_well or is_dead):
                self._left_out_since.pop(line, None)
            elif is_dead or (
                is_any_heard
                and now - self._left_out_since.setdefault(line, now) >= _QUIET_LINE_SECONDS
            ):
                self._left_out_since[line] = -math.inf  # until it is heard, whatever the others do
                faults.setdefault(line, f"nothing comes on {line}, though another line is heard")
        return faults

    def _review_lines(self, faults: Mapping[str, str]) -> None:
        failing = {_LINE + line: cause for line, cause in faults.items()}
        self._problems.end(*{each.key for each in self._problems.open(_LINE)} - failing.keys())
        for key, cause in failing.items():
            self._problems.report(key, "an SPDS line", cause)

    def _note_unheard_days(self, positions: Sequence[Position], today: date) -> None:
        """A session that came and went while the daemon was away leaves no gap to see."""
        end = today + timedelta(days=self._clock.now() >= _hours(today)[1])
        with reading(self._engine) as connection:
            saved = read_state(connection, _ACCOUNTED_TO)
        start = max(date.fromisoformat(saved), end - _MOST_UNHEARD) if saved else end
        if saved and start >= end:
            return
        heard = set(map(_day_heard, positions))
        for day in trading_days(start, end - timedelta(days=1)):
            if day not in heard:
                cause = f"nothing of {day} was heard. {_REMEDY}"
                self._problems.report(f"{_UNHEARD}{day}", _TAPE, cause, day=day, is_urgent=True)
        with writing(self._engine) as connection:
            write_state(connection, _ACCOUNTED_TO, end.isoformat())

    def _review_days(self, positions: Sequence[Position], is_silent: bool) -> None:
        gaps = _gaps_by_day(positions)
        known = {p.key: p for p in self._problems.open(f"{SPDS}/") if p.subject == _TAPE}
        days = {key: date.fromisoformat(key.rpartition("/")[2]) for key in known}
        if not (gaps or days):
            return
        with reading(self._engine) as connection:
            asked = {*gaps, *days.values()}
            filled = {day for day in asked if file_covering(connection, "end-of-day", day)}
        # A session that is no longer followed cannot say that its gaps have closed.
        whole = set(map(_day_heard, positions)) - gaps.keys()
        self._problems.end(*(key for key, day in days.items() if day in filled | whole))
        for day in sorted(gaps.keys() - filled):
            # That more may have been sent in a silence is no news while the silence is a problem.
            overdue = [gap for gap in gaps[day] if gap.is_overdue and (gap.size or not is_silent)]
            key = f"{_GAP}{day}"
            if overdue and (key not in known or known[key].cause != _describe(day, overdue)):
                self._problems.report(key, _TAPE, _describe(day, overdue), day=day, is_urgent=True)


def check_spds(config: Config, clock: Clock) -> Iterator[str]:
    """Listens briefly, and says what came. Raises MonitorError if the feed would not work."""
    settings = config.spds
    if not settings.enabled:
        yield "off; with a licence for the feed, set enabled and feeds under [spds]"
        return
    decoder = Decoder(config.files)
    # It starts from nothing, so it asks for the session's first messages: once, as a trial.
    trial = settings.model_copy(update={"requests_per_second": 2})
    with Receiver(trial, [], clock) as receiver:
        if not receiver.wait_for(lambda _: True, _START_SECONDS):
            raise MonitorError("the process that receives it did not start")
        receiver.wait_for(
            lambda batch: len(batch.faults) == len(settings.feeds), _HEARTBEAT_SECONDS
        )
    batch = receiver.take()
    reports, rejects = _rows_of(batch, decoder)
    for line in settings.feeds:
        if line not in batch.faults:
            yield f"{line}: {counted(batch.packets[line], 'packet')} in {_HEARTBEAT_SECONDS} s"
    for position in batch.positions:
        yield f"session {position.session!r} has sent {counted(position.next - 1, 'message')}"
    if batch.messages:
        others = f"; passed over {counted_kinds(decoder.passed_over)}"
        yield f"{counted(len(reports), 'TBA row')} read{others if decoder.passed_over else ''}"
    if reports:
        last = max(reports, key=lambda report: report.executed_at)
        yield f"the latest: {_as_text(last)}"
    is_answered = any(batch.packets[server] for server in settings.rerequest)
    lacks_messages = any(gap.size for each in batch.positions for gap in each.missing)
    if not settings.rerequest:
        yield "no request server is set, so what is lost, or sent during a restart, stays lost"
    elif is_answered:
        yield f"answers came from {', '.join(s for s in settings.rerequest if batch.packets[s])}"
    elif batch.is_alive and not lacks_messages:
        yield "the request servers were not tried, as there was nothing to ask for"
    faults = [_cannot_listen(*fault) for fault in batch.faults.items()]
    if rejects:
        faults.append(f"{counted(len(rejects), 'reject')}; the first: {rejects[0].reason}")
    if settings.rerequest and lacks_messages and not is_answered:
        faults.append("no request server answered; check spds.rerequest")
    if not (batch.is_alive or faults):
        if _opened_at(clock.now()):
            faults.append("nothing was heard in market hours; check spds.feeds and spds.interface")
        else:
            yield "nothing was heard, but the market is closed; try again while it is open"
    if faults:
        raise MonitorError("; ".join(faults))


def _rows_of(batch: Heard, decoder: Decoder) -> Rows:
    """Leaves the decoder with this batch's counts alone."""
    decoder.passed_over.clear()
    rows = Rows([], [])
    for message in sorted(batch.messages):
        for row in decoder.read(message, SpdsFeed.subject):
            if isinstance(row, TradeReport):
                rows.reports.append(row)
            else:
                rows.rejects.append(row)
    for line, reason, content in batch.junk:
        rows.rejects.append(RejectedRow(f"{SpdsFeed.subject} {line}", None, reason, shown(content)))
    if unkept := batch.junk_count - len(batch.junk):
        decoder.passed_over["malformed message"] += unkept
    return rows


def _as_text(report: TradeReport) -> str:
    executed_at = f"{report.executed_at.astimezone(NEW_YORK):%Y-%m-%d %H:%M:%S}"
    number = report.source_id or report.original_id
    return f"{report.action} {number} of {report.symbol} at {report.price} on {executed_at}"


def _cannot_listen(line: str, cause: str) -> str:
    hint = " (is the daemon running already?)" if "in use" in cause else ""
    return f"cannot listen on {line}: {cause}{hint}"


def _is_filling(positions: Iterable[Position]) -> bool:
    return any(not gap.is_overdue for position in positions for gap in position.missing)


def _opened_at(now: datetime) -> datetime | None:
    """When the market opened, if it is open."""
    session = session_on(trading_day(now))
    return session.opens if session and session.opens <= now <= session.closes else None


def _hours(day: date) -> tuple[datetime, datetime]:
    """When trades can be reported."""
    return new_york_moment(day, TRACE_OPENS), new_york_moment(day, AFTER_MARKET_ENDS)


def _day_heard(position: Position) -> date | None:
    """The session's day, unless nothing of it was heard after that day's open."""
    day = trading_day(position.last_time or position.heard_at)
    latest = max(position.heard_at, position.last_time or position.heard_at)
    return day if latest >= _hours(day)[0] else None


def _gaps_by_day(positions: Iterable[Position]) -> dict[date, list[Missing]]:
    """Those that could hold real trades, by the day on which they were sent."""
    found = defaultdict(list)
    for position in positions:
        for gap in position.missing:
            times = [time for time in (gap.after, gap.before) if time] or [position.heard_at]
            for day in filter(session_on, set(map(trading_day, times))):
                opens, closes = _hours(day)
                if gap.size:
                    is_in_hours = (gap.after or opens) <= closes and (gap.before or opens) >= opens
                else:
                    is_in_hours = day == _day_heard(position) and position.heard_at <= closes
                if is_in_hours:
                    found[day].append(gap)
    return found


def _describe(day: date, gaps: Sequence[Missing]) -> str:
    named = "; ".join(map(str, gaps[:_MOST_GAPS_NAMED]))
    if len(gaps) > _MOST_GAPS_NAMED:
        named += f"; and {counted(len(gaps) - _MOST_GAPS_NAMED, 'more gap')}"
    total = sum(gap.size or 0 for gap in gaps)
    lack = f"lacks {counted(total, 'message')}" if total else "was not heard to its end"
    return f"{day} {lack}: {named}. {_REMEDY}"
