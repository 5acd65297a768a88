"""Opens and ends the problems of the SPDS feed: outages, dead lines and missing messages.

A problem about a day's missing messages lasts until they come, or until that day's end-of-day file
is imported.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime, timedelta

from monitor.market.calendar import (
    AFTER_MARKET_ENDS,
    TRACE_OPENS,
    session_on,
    session_surely_open,
    trading_days,
)
from monitor.market.clock import Clock
from monitor.market.times import new_york_moment, trading_day
from monitor.pipeline import Pipeline
from monitor.sources.spds.receiver import Heard
from monitor.sources.spds.sequencing import Missing, Position
from monitor.store.delivery_log import file_covering
from monitor.store.engines import reading, writing
from monitor.store.problems import ProblemLog
from monitor.store.state import read_state, write_state
from monitor.text import counted

SPDS = "spds"
SUBJECT = "SPDS"

# The first day that `_note_unheard_days` has yet to look at is stored under this key.
_ACCOUNTED_TO = "spds.accounted_to"
_GAP = "spds/gap/"
_UNHEARD = "spds/unheard/"
_LINE = "spds/line/"
_TAPE = "the SPDS tape"
_REMEDY = "Trades, cancels or corrections may be missing; import the day's end-of-day file"
_REVIEW_SECONDS = 5
_QUIET_LINE_SECONDS = 300
_MOST_GAPS_NAMED = 3
_LONGEST_LOOK_BACK = timedelta(days=30)


class SpdsWatch:
    def __init__(self, pipeline: Pipeline, clock: Clock) -> None:
        self._engine, self._clock = pipeline.engine, clock
        self._problems = ProblemLog(pipeline.engine, clock)
        self._lines = pipeline.config.spds.feeds
        # When each line fell silent while another was still heard.
        self._silent_since: dict[str, float] = {}
        self._dead_lines: set[str] = set()  # a line stays here until it is heard again
        self._reviewed: object = None
        self._reviewed_at = -math.inf

    def review(self, batch: Heard, outage: str | None, is_well: bool) -> None:
        """Updates the feed's problems after a batch.

        Outside market hours a silent feed is neither in an `outage` nor known to be well, so a
        problem that was open stays open.
        """
        faults = self._line_faults(batch, is_well)
        situation = batch.troubles, faults, outage, is_well
        is_recent = self._clock.monotonic() < self._reviewed_at + _REVIEW_SECONDS
        # Many batches come each second, so the database is not consulted for every one.
        if situation == self._reviewed and is_recent:
            return
        today = trading_day(self._clock.now())
        if outage:
            day = today if session_on(today) else None
            self._problems.report(SPDS, SUBJECT, outage, day=day, is_urgent=True)
        elif is_well:
            self._problems.end(SPDS)
        if not outage:
            self._review_lines(faults)
        self._note_unheard_days(batch.positions, today)
        self._review_days(batch.positions, is_silent=bool(outage))
        self._reviewed, self._reviewed_at = situation, self._clock.monotonic()

    def _line_faults(self, batch: Heard, is_well: bool) -> dict[str, str]:
        """Why each line is down, if it is. No trade is lost by that, but there is no backup."""
        faults = batch.complaints
        now = self._clock.monotonic()
        is_any_heard = any(batch.packets[line] for line in self._lines)
        for line in self._lines:
            if batch.packets[line]:
                self._dead_lines.discard(line)
            if batch.packets[line] or not is_well:
                self._silent_since.pop(line, None)
            elif is_any_heard:
                since = self._silent_since.setdefault(line, now)
                if now - since >= _QUIET_LINE_SECONDS:
                    self._dead_lines.add(line)
            if line in self._dead_lines:
                faults.setdefault(line, f"nothing comes on {line}, though another line is heard")
        return faults

    def _review_lines(self, faults: Mapping[str, str]) -> None:
        failing = {_LINE + line: cause for line, cause in faults.items()}
        self._problems.end(*{each.key for each in self._problems.open(_LINE)} - failing.keys())
        for key, cause in failing.items():
            self._problems.report(key, "an SPDS line", cause)

    def _note_unheard_days(self, positions: Sequence[Position], today: date) -> None:
        """Reports each trading day of which nothing was heard.

        If a whole session passed while the daemon was down, no gap in the sequence numbers shows
        it.
        """
        end = today + timedelta(days=self._clock.now() >= _hours(today)[1])
        with reading(self._engine) as connection:
            saved = read_state(connection, _ACCOUNTED_TO)
        start = max(date.fromisoformat(saved), end - _LONGEST_LOOK_BACK) if saved else end
        if saved and start == end:
            return
        heard = set(map(_day_heard, positions))
        for day in trading_days(start, end - timedelta(days=1)):
            if day not in heard and session_surely_open(_hours(day)[0]):
                cause = f"nothing of {day} was heard. {_REMEDY}"
                self._problems.report(f"{_UNHEARD}{day}", _TAPE, cause, day=day, is_urgent=True)
        with writing(self._engine) as connection:
            write_state(connection, _ACCOUNTED_TO, end.isoformat())

    def _review_days(self, positions: Sequence[Position], is_silent: bool) -> None:
        """Reports each day that lacks messages, and ends the problem once the day is complete."""
        gaps = _gaps_by_day(positions)
        known = {p.key: p for p in self._problems.open(f"{SPDS}/") if p.subject == _TAPE}
        days = {key: date.fromisoformat(key.rpartition("/")[2]) for key in known}
        if not (gaps or days):
            return
        with reading(self._engine) as connection:
            asked = {*gaps, *days.values()}
            filled = {day for day in asked if file_covering(connection, "end-of-day", day)}
        # Only the last few sessions are tracked. An older day has no known gaps either, but that
        # does not show that it is whole.
        whole = set(map(_day_heard, positions)) - gaps.keys()
        self._problems.end(*(key for key, day in days.items() if day in filled | whole))
        for day in sorted(gaps.keys() - filled):
            # A gap without a size only says that more may have been sent after the feed fell
            # silent. It is left out while the silence is itself reported as a problem.
            overdue = [gap for gap in gaps[day] if gap.is_overdue and (gap.size or not is_silent)]
            key = f"{_GAP}{day}"
            if overdue and (key not in known or known[key].cause != _describe(day, overdue)):
                self._problems.report(key, _TAPE, _describe(day, overdue), day=day, is_urgent=True)


def _hours(day: date) -> tuple[datetime, datetime]:
    """The first and the last moment of the day at which trades can be reported."""
    return new_york_moment(day, TRACE_OPENS), new_york_moment(day, AFTER_MARKET_ENDS)


def _day_heard(position: Position) -> date | None:
    """The day of the feed's session, or None if it was last heard before TRACE opened."""
    day = trading_day(position.last_time or position.heard_at)
    latest = max(position.heard_at, position.last_time or position.heard_at)
    return day if latest >= _hours(day)[0] else None


def _gaps_by_day(positions: Iterable[Position]) -> dict[date, list[Missing]]:
    """The gaps that could hold real trades, by the day on which their messages were sent."""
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
