"""Checks whether a day's trades all arrived on time, and whether its scores are final."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from monitor.config import Config
from monitor.market.calendar import add_trading_days, session_on
from monitor.market.instruments import symbol_order
from monitor.market.times import trading_day
from monitor.market.trade import (
    CANCELLED,
    CORRECTED,
    MIRRORED,
    REPLACED,
    RETOLD,
    REVERSED,
    SECOND_REPORTS,
    TAKEN_BACK,
    Condition,
)
from monitor.market.wording import day_and_clock, duration, joined, short_clock
from monitor.scoring.window import Floats
from monitor.store.problems import Problem, by_subject, problems_of_day
from monitor.store.queries import arrivals
from monitor.store.queries.arrivals import AlikeTrades, Poll
from monitor.store.queries.selection import stacks_with_failed_fits
from monitor.store.rejects import rejects_of_day
from monitor.store.stack_days import pending_days
from monitor.store.state import passed_over_key, read_state
from monitor.store.vitals import read_heartbeat
from monitor.text import counted, counted_kinds

_REPORTING_DEADLINE = timedelta(minutes=15)
_SHORTEST_OUTAGE = timedelta(minutes=10)
_POLLS_MISSED_IN_AN_OUTAGE = 3
_BUSY_COUPON = 20  # a coupon with this many trades in a day is expected to trade the next day
_MOST_NAMED = 3
_MOST_PROBLEMS = 10


class Span(NamedTuple):
    start: datetime
    end: datetime

    def __str__(self) -> str:
        return f"{short_clock(self.start)} to {short_clock(self.end)}"


class Check(NamedTuple):
    """One row of the report's table "Feed health"."""

    name: str
    finding: str
    is_warning: bool = False
    is_known: bool = True


@dataclass(frozen=True, kw_only=True)
class FeedHealth:
    day: date
    seconds: Floats  # the standing trades' times since the epoch, in order
    kinds: Sequence[AlikeTrades]  # counts of trades by symbol, status and conditions
    lags: Floats  # seconds from execution to arrival for each live trade, the shortest first
    polls: Sequence[Poll]
    problems: Sequence[Problem]
    passed_over: Mapping[str, int]  # counts of the SPDS messages that were skipped, by kind
    day_before: Mapping[str, int]  # the previous trading day's count of trades, by symbol
    rejected: int
    unmatched: Mapping[str, int]  # counts of the amendments that found no trade, by action
    hours: Span | None  # the market hours that have passed
    longest_silence: timedelta  # a longer time without trades is reported as a gap
    poll_interval: timedelta  # the daemon's own, since a report may be made with another config

    @property
    def trades(self) -> int:
        """How many trades stand, or were withdrawn by their source."""
        return sum(kind.trades for kind in self._seen)

    @cached_property
    def _seen(self) -> list[AlikeTrades]:
        return [kind for kind in self.kinds if kind.status not in SECOND_REPORTS + TAKEN_BACK]

    @cached_property
    def _statuses(self) -> Counter[str]:
        statuses: Counter[str] = Counter()
        for kind in self.kinds:
            statuses[kind.status] += kind.trades
        return statuses

    @cached_property
    def gaps(self) -> list[Span]:
        """The stretches of market hours in which no trade came for too long."""
        return self._silences(self.seconds, self.longest_silence)

    def doubts(self) -> list[str]:
        """Reasons to think that trades are missing."""
        unmended = [problem for problem in self.problems if not _is_mended(problem)]
        doubts = [self._describe(problem) for problem in unmended[:_MOST_PROBLEMS]]
        if more := unmended[_MOST_PROBLEMS:]:
            doubts.append(
                f"{counted(len(more), 'more problem')}, with {_listed(list(by_subject(more)))}."
            )
        if self.trades and (gaps := self.gaps):
            doubts.append(f"No trades from {_listed(gaps)}.")
        if self.rejected:
            doubts.append(f"{counted(self.rejected, 'row')} could not be read.")
        return doubts

    def checks(self) -> list[Check]:
        rest = [
            *self._unmatched(),
            *self._not_counted(),
            Check("Rejected rows", _number(self.rejected), is_warning=self.rejected > 0),
            *self._mended(),
        ]
        if not self.trades:
            return [self._polling(), *rest]
        tape = [self._gaps(), *self._absent(), self._polling(), self._lag(), self._late()]
        return [*tape, *self._amended(), *rest]

    def _describe(self, problem: Problem) -> str:
        cause = problem.cause.removesuffix(".")
        if problem.ended_at:
            return f"Problem with {problem.subject}, never mended ({problem.ending}): {cause}."
        return f"Problem with {problem.subject} since {self._time(problem.started_at)}: {cause}."

    def _mended(self) -> list[Check]:
        periods = [
            f"{problem.subject}, {self._time(problem.started_at)} to {self._time(problem.ended_at)}"
            for problem in self.problems
            if problem.ended_at and _is_mended(problem)
        ]
        return [Check("Mended", f"Problems with {_listed(periods, '; ')}")] if periods else []

    def _time(self, moment: datetime) -> str:
        return short_clock(moment) if trading_day(moment) == self.day else day_and_clock(moment)

    def _gaps(self) -> Check:
        if self.hours is None:
            return Check("Gaps", "Not checked: no market hours", is_known=False)
        if gaps := self.gaps:
            return Check("Gaps", f"No trades from {_listed(gaps)}", is_warning=True)
        return Check("Gaps", f"None over {duration(self.longest_silence)}")

    def _absent(self) -> list[Check]:
        """Coupons that were busy the day before and have no trade now.

        A source is asked for each coupon separately, so one can go missing while the rest arrive.
        """
        busy = {symbol for symbol, count in self.day_before.items() if count >= _BUSY_COUPON}
        absent = sorted(busy - {kind.symbol for kind in self._seen}, key=symbol_order)
        if not absent:
            return []
        return [Check("Absent", f"{_listed(absent)}: busy the day before", is_warning=True)]

    def _polling(self) -> Check:
        if not self.polls:
            return Check("Polls", "No source was polled", is_known=False)
        failed = sum(poll.error is not None for poll in self.polls)
        finding = f"{_number(failed)} of {len(self.polls):,} failed"
        longest = max(_SHORTEST_OUTAGE, _POLLS_MISSED_IN_AN_OUTAGE * self.poll_interval)
        outages = [
            f"; no answer from {polls[0].source}, {_listed(silences)}"
            for polls in self._polls_by_source()
            if (silences := self._silences(_successful_poll_times(polls), longest))
        ]
        is_warning = bool(outages) or any(polls[-1].error for polls in self._polls_by_source())
        return Check("Polls", finding + "".join(outages), is_warning)

    def _lag(self) -> Check:
        if not (live := len(self.lags)):
            return Check("Lag", "Not known: not received live", is_known=False)
        typical, longest = (timedelta(seconds=self.lags[place]) for place in (live // 2, -1))
        finding = f"Median {duration(typical)}, longest {duration(longest)}"
        if live < self.trades:
            finding += f", of the {live:,} received live"
        return Check("Lag", finding, is_warning=typical > _REPORTING_DEADLINE)

    def _late(self) -> Check:
        marked = sum(
            kind.trades
            for kind in self._seen
            if not {Condition.LATE, Condition.AS_OF}.isdisjoint(kind.conditions.split(","))
        )
        finding = f"{_number(marked)} marked late or as-of"
        # A trade that was reported on time still has to wait for the next poll.
        limit = _REPORTING_DEADLINE + (self.poll_interval if self.polls else timedelta())
        if slow := int((self.lags > limit.total_seconds()).sum()):
            finding = f"{slow:,} took over {duration(limit)}; {finding.lower()}"
        return Check("Late", finding)

    def _amended(self) -> list[Check]:
        statuses = self._statuses
        cancelled = f"{statuses[CANCELLED]:,}" if statuses[CANCELLED] else "None reported"
        if statuses[REVERSED]:
            cancelled += f"; {statuses[REVERSED]:,} reversed"
        # Some sources send only a correction's new terms, or report the old trade as cancelled.
        # Either count alone could then be too low.
        corrections = sum(kind.trades for kind in self._seen if kind.is_correction)
        corrected = max(statuses[CORRECTED], corrections)
        return [
            Check("Cancelled", cancelled),
            Check("Corrected", f"{corrected:,}" if corrected else "None reported"),
        ]

    def _unmatched(self) -> list[Check]:
        kinds = [counted(count, action) for action, count in self.unmatched.items()]
        return [Check("Unmatched", f"{joined(kinds)} found no trade", True)] if kinds else []

    def _not_counted(self) -> list[Check]:
        statuses = self._statuses
        parts = [
            counted(statuses[status], noun) + rest
            for status, noun, rest in (
                (MIRRORED, "second report", " of a trade between dealers"),
                (RETOLD, "row", " that repeated another"),
                (REPLACED, "trade", " left out of a reissued file"),
            )
            if statuses[status]
        ]
        if self.passed_over:
            parts.append(counted_kinds(self.passed_over))
        return [Check("Not counted", "; ".join(parts))] if parts else []

    def _polls_by_source(self) -> Iterable[list[Poll]]:
        by_source = defaultdict(list)
        for poll in self.polls:
            by_source[poll.source].append(poll)
        return by_source.values()

    def _silences(self, seconds: Floats, longest: timedelta) -> list[Span]:
        if self.hours is None:
            return []
        start, end = (moment.timestamp() for moment in self.hours)
        edges = np.concatenate([[start], seconds[(seconds > start) & (seconds < end)], [end]])
        return [
            Span(*(datetime.fromtimestamp(edge, UTC) for edge in edges[place : place + 2]))
            for place in np.flatnonzero(np.diff(edges) > longest.total_seconds())
        ]


def read_health(connection: Connection, config: Config, day: date, now: datetime) -> FeedHealth:
    session = session_on(day)
    hours, day_before = None, {}
    if session:
        day_before = arrivals.trades_by_symbol(connection, add_trading_days(day, -1))
    if session and now > session.opens:
        hours = Span(session.opens, min(session.surely_open_until, now))
    return FeedHealth(
        day=day,
        seconds=np.array(arrivals.seconds_of_day(connection, day)),
        kinds=arrivals.kinds_of_trade(connection, day),
        lags=np.array(arrivals.lags_of_day(connection, day)),
        polls=arrivals.polls_of_day(connection, day),
        problems=problems_of_day(connection, day),
        passed_over=read_state(connection, passed_over_key(day), {}),
        day_before=day_before,
        rejected=rejects_of_day(connection, day, 1)[0],
        unmatched=arrivals.unmatched_counts(connection, day),
        hours=hours,
        longest_silence=timedelta(minutes=config.reports.gap_minutes),
        poll_interval=timedelta(seconds=(read_heartbeat(connection) or config.daemon).poll_seconds),
    )


def caveats_on_scores(connection: Connection, day: date, now: datetime, trades: int) -> list[str]:
    """Reasons why the scores of a day with this many trades may change, or be poorer than usual."""
    caveats, session = [], session_on(day)
    if session and trades and now < session.closes:
        caveats.append(f"Written at {short_clock(now)}, before the close.")
    if stale := [each.stack for each in pending_days(connection) if each.day == day]:
        caveats.append(
            f"Trades of {', '.join(stale)} have changed since they were scored; "
            "the daemon or `rescore` brings the scores up to date."
        )
    if failed := stacks_with_failed_fits(connection, day):
        caveats.append(f"The fit failed for {', '.join(failed)}; another stood in for it.")
    return caveats


def _is_mended(problem: Problem) -> bool:
    return problem.ended_at is not None and problem.ending is None


def _successful_poll_times(polls: Iterable[Poll]) -> Floats:
    return np.array([poll.polled_at.timestamp() for poll in polls if not poll.error])


def _number(count: int) -> str:
    return f"{count:,}" if count else "None"


def _listed(items: Sequence[object], separator: str = ", ") -> str:
    more = len(items) - _MOST_NAMED
    return separator.join(map(str, items[:_MOST_NAMED])) + (f" and {more} more" if more > 0 else "")
