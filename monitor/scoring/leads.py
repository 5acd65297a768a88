"""Decides which stack each one is measured against, using only the daily counts of trades.

The stack with the most outright trades leads the board, and is modelled alone. The busiest month of
each other program follows it. Every other month follows the busiest month of its own program. For
example, if October FNCL leads the board, then November FNCL and October G2SF follow it, and
November G2SF follows October G2SF.

A lead's prices affect its followers and never the reverse, so a thin stack cannot move a liquid
one.
"""

from collections import defaultdict
from collections.abc import Iterable
from datetime import date, timedelta
from typing import NamedTuple

from monitor.config.detection import ModelSettings
from monitor.market.instruments import instrument_of, parse_terms
from monitor.scoring.window import LOOKBACK, window_days

# No trade older than this can affect a day's scores. It spans three windows: the stack's own, its
# lead's, and that of the lead's lead.
REACH = 3 * LOOKBACK + timedelta(days=7)

# When stacks are ranked, the previous session's trades count with this weight. Otherwise whichever
# stack printed first in the morning would lead the board.
_WEIGHT_OF_SESSION_BEFORE = 0.1
_LONGEST_CLOSURE = 5  # days from one session to the next
# A stack needs this many outright trades in two sessions before others are measured against it.
_FEWEST_TO_LEAD = 20


class StackDay(NamedTuple):
    stack: str
    day: date


class Contract(NamedTuple):
    """The terms of a TBA that decide its place on the board."""

    program: str  # with its term, such as FNCL or G2SF
    coupon: float
    month: int | None  # of settlement, as 12 * year + month; None if the symbol does not state it


def contract_of(symbol: str, day: date, cusip: str | None = None) -> Contract | None:
    """The contract that a symbol names on this day, or None if it is not recognised as a TBA."""
    if found := instrument_of(symbol, day, cusip):
        return Contract(found.ticker, found.coupon, 12 * found.year + found.month)
    terms = parse_terms(symbol)
    return Contract(terms.ticker, terms.coupon, None) if terms and terms.coupon else None


class Activity(NamedTuple):
    """How much one stack traded on one day, counting only trades that stand."""

    program: str | None  # None if its symbols are not all TBAs of one program
    month: int | None
    trades: int
    outright: int  # those without special conditions
    revision: int = 0  # rises whenever the trades change

    @classmethod
    def of(
        cls, contracts: Iterable[Contract | None], trades: int, outright: int, revision: int = 0
    ) -> "Activity":
        kinds = {(each.program, each.month) if each else (None, None) for each in contracts}
        program, month = kinds.pop() if len(kinds) == 1 else (None, None)
        return cls(program, month, trades, outright, revision)


class Role(NamedTuple):
    """A stack and a day to model, with the program that leads the board, such as FNCL.

    Those three decide which stack it follows. `leading` is None if the stack is modelled alone.

    `leading` is the program that leads on the day being scored, which may be later than `day`.
    Suppose that G2SF led on Monday, and FNCL leads on Tuesday. Scoring Tuesday also needs Monday's
    fair prices, and for that purpose Monday is modelled as if FNCL had led. So a chain of leads
    never has more than three stacks, however often the lead has changed: a month, its program's
    busiest month, and the board's lead.
    """

    stack: str
    day: date
    leading: str | None


class Leads:
    """Knows each stack's daily counts of trades, and works out from them who follows whom."""

    def __init__(self, settings: ModelSettings) -> None:
        self._settings = settings
        self._by_day: dict[date, dict[str, Activity]] = defaultdict(dict)
        self._by_stack: dict[str, dict[date, Activity]] = defaultdict(dict)
        self._rankings: dict[date, list[tuple[str, str, int]]] = {}
        self._inputs: dict[Role, frozenset[StackDay]] = {}

    def update(self, changes: Iterable[tuple[StackDay, Activity]]) -> None:
        """Takes in new counts for these stack-days, and forgets what followed from the old ones."""
        for (stack, day), activity in changes:
            self._by_day[day][stack] = self._by_stack[stack][day] = activity
            for days_on in range(_LONGEST_CLOSURE + 1):
                self._rankings.pop(day + timedelta(days_on), None)
            self._inputs.clear()

    def activity(self, stack: str, day: date) -> Activity:
        """How much the stack traded that day.

        If it did not trade, the counts are zero, and the program and month are those of the last
        day on which it did.
        """
        days = self._by_stack[stack]
        if day in days and days[day].trades:
            return days[day]
        last = max((other for other in days if other < day and days[other].trades), default=None)
        program, month = days[last][:2] if last else (None, None)
        return Activity(program, month, trades=0, outright=0)

    def revision(self, stack: str, day: date) -> int | None:
        activity = self._by_stack[stack].get(day)
        return activity and activity.revision

    def window(self, stack: str, day: date) -> list[date]:
        """The days whose trades make up the stack's window, oldest first and ending with `day`."""
        counts = {other: activity.trades for other, activity in self._by_stack[stack].items()}
        return window_days(counts, day, self._settings)

    def role(self, stack: str, day: date) -> Role:
        """The `Role` with which to score this stack on this day."""
        if self._settings.preset != "default" or not self.activity(stack, day).program:
            return Role(stack, day, None)
        for first, program, trades in self._ranking(day):
            if self.activity(first, day).outright and trades >= _FEWEST_TO_LEAD:
                return Role(stack, day, program)
        return Role(stack, day, None)

    def lead_of(self, role: Role) -> list[Role]:
        """The stack's lead on each day of its window, oldest first; empty if it has no lead.

        The leads are all of one program. Their month changes on the day when most trading moved to
        the next month.
        """
        stack, day, leading = role
        if leading is None:
            return []
        own = self.activity(stack, day).program
        busiest = self._busiest(own, day, leading)
        if busiest and busiest[0] != stack and (own == leading or busiest[1] >= _FEWEST_TO_LEAD):
            followed = own
        elif own != leading and self._busiest(leading, day, leading):
            followed = leading
        else:
            return []
        leads = {each: self._busiest(followed, each, leading) for each in self.window(stack, day)}
        return [Role(lead[0], each, leading) for each, lead in leads.items() if lead]

    def is_busiest_month(self, role: Role) -> bool:
        program = self.activity(role.stack, role.day).program
        busiest = self._busiest(program, role.day, role.leading)
        return busiest is not None and busiest[0] == role.stack

    def months(self, program: str | None, day: date) -> list[StackDay]:
        """The program's stacks that traded that day, among which rolls are paired."""
        return sorted(
            StackDay(stack, day)
            for stack, activity in self._by_day.get(day, {}).items()
            if activity.program == program and activity.month is not None and activity.trades
        )

    def inputs(self, role: Role) -> frozenset[StackDay]:
        """The stacks and days whose trades this one's model reads, leaving rolls aside."""
        if role not in self._inputs:
            own = frozenset(StackDay(role.stack, day) for day in self.window(role.stack, role.day))
            self._inputs[role] = own.union(*map(self.inputs, self.lead_of(role)))
        return self._inputs[role]

    def inputs_with_rolls(self, role: Role) -> frozenset[StackDay]:
        """Every stack-day whose trades can affect this one's scores, through leads or rolls."""
        own = self.activity(role.stack, role.day)
        if role.leading is None or own.month is None:
            return self.inputs(role)
        # A month is priced through its rolls with another, which may have rolls of its own.
        found: set[StackDay] = set()
        stacks, waiting = {role.stack}, [role.stack]
        while waiting:
            stack = waiting.pop()
            found |= self.inputs(role._replace(stack=stack))
            for day in self.window(stack, role.day):
                months = self.months(own.program, day)
                found.update(months)
                waiting += {month.stack for month in months} - stacks
                stacks.update(waiting)
        return frozenset(found)

    def _busiest(
        self, program: str | None, day: date, leading: str | None
    ) -> tuple[str, int] | None:
        """The program's busiest stack, and its outright trades in this session and the last."""
        for stack, of_program, trades in self._ranking(day):
            # The board's lead must have traded that day. The busiest month of another program
            # need not have, since it gets its price from the board's lead.
            if of_program == program and (program != leading or self.activity(stack, day).outright):
                return stack, trades
        return None

    def _ranking(self, day: date) -> list[tuple[str, str, int]]:
        """Each TBA stack's name, program and outright trades in two sessions, busiest first."""
        if day not in self._rankings:
            now, before = self._outright(day), {}
            for days_back in range(1, _LONGEST_CLOSURE + 1):
                earlier = self._outright(day - timedelta(days_back))
                # A day of a few stray prints, such as a Sunday, does not count as a session.
                if sum(earlier.values()) >= _FEWEST_TO_LEAD:
                    before = earlier
                    break
            weight = {
                key: now.get(key, 0) + _WEIGHT_OF_SESSION_BEFORE * before.get(key, 0)
                for key in sorted(now | before)
            }
            self._rankings[day] = [
                (*key, now.get(key, 0) + before.get(key, 0))
                for key in sorted(weight, key=lambda key: -weight[key])
            ]
        return self._rankings[day]

    def _outright(self, day: date) -> dict[tuple[str, str], int]:
        return {
            (stack, activity.program): activity.outright
            for stack, activity in self._by_day.get(day, {}).items()
            if activity.program and activity.outright
        }
