"""What the report of a week or a month says. It only reads the stored scores and verdicts."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

from sqlalchemy import Connection

from monitor.config import Config
from monitor.market.calendar import add_trading_days, session_on, trading_days
from monitor.market.off_market import Amounts, amounts, at_stake, reaches_floor
from monitor.market.trade import WITHDRAWN
from monitor.market.wording import dollars, pattern_name
from monitor.reports.flags import (
    NOT_REVIEWED,
    Episode,
    Group,
    closed_days_before,
    priced,
    read_cleared,
    read_episodes,
)
from monitor.reports.health import caveats_on_scores, read_health
from monitor.store.queries.reviews import CONFIRMED, DISMISSED, FOLLOW_UP
from monitor.store.queries.selection import stacks_of_day
from monitor.store.queries.trades import StoredTrade, unscored_reasons
from monitor.store.state import is_simulated

STILL_FLAGGED = "Still flagged"
BY_THE_DEALER = "Cancelled or corrected by the dealer"
NOT_FLAGGED = "Not flagged now"
TAKEN_OUT = "Undone, replaced or repeated"
FATES = (STILL_FLAGGED, BY_THE_DEALER, NOT_FLAGGED, TAKEN_OUT)

_USUAL_DECISIONS = (CONFIRMED, DISMISSED, FOLLOW_UP, NOT_REVIEWED)
_Z_TRIED = (3, 4, 5, 6, 8, 10, 15, 20, 30)
_FLOORS_TRIED = (100, 500, 1_000, 5_000, 10_000, 25_000, 50_000, 100_000)


class Totals(NamedTuple):
    """The standing flags of a day, stack or pattern. An episode in two stacks counts in both."""

    name: str
    flags: int
    episodes: int
    amounts: Amounts | None  # without absurd prices

    @property
    def dollars(self) -> float:
        return self.amounts.dollars_off if self.amounts else 0.0


class WhatIf(NamedTuple):
    """What a stricter setting would have done.

    `left` is the flags that would remain. The other fields count the episodes that would have
    been dropped whole, by what was decided about them.
    """

    left: Totals
    dismissed: int
    confirmed: int
    withdrawn: int  # neither confirmed nor dismissed, but cancelled or corrected by the dealer
    undecided: int


@dataclass(frozen=True)
class PeriodDay:
    reported_on: date  # a closed day's flags are in the report of the next trading day
    date: date
    is_trading_day: bool
    trades: int
    standing: int  # those of them that were not withdrawn
    unscored: int
    episodes: list[Episode]
    cleared: list[Group]
    caveats: list[str]

    @cached_property
    def totals(self) -> Totals:
        return _totals(str(self.date), [episode.prints for episode in self.episodes])

    @property
    def has_no_data(self) -> bool:
        return self.is_trading_day and not self.trades

    def count(self, decision: str) -> int:
        """How many episodes have this decision, whether or not they are still flagged."""
        return sum(group.decision == decision for group in (*self.episodes, *self.cleared))

    @property
    def left_open(self) -> int:
        return self.count(FOLLOW_UP) + sum(e.decision == NOT_REVIEWED for e in self.episodes)


@dataclass(frozen=True, kw_only=True)
class Period:
    first: date
    last: date
    written_at: datetime
    simulated: bool
    days: list[PeriodDay]  # the trading days that have begun, and closed days that have trades
    left_to_the_next: list[date]  # closed days at the period's end that have trades
    episodes: list[Episode]  # the costliest first
    # These two are from the present config. The scores may have been made with other values.
    flag_z: float
    min_dollars: float

    @cached_property
    def cleared(self) -> list[Group]:
        return [group for day in self.days for group in day.cleared]

    @cached_property
    def on_record(self) -> list[Group]:
        """The standing episodes and the cleared ones together, the costliest first."""
        groups = [*self.episodes, *self.cleared]
        return sorted(groups, key=lambda group: at_stake(group.prints), reverse=True)

    @cached_property
    def totals(self) -> Totals:
        return _totals("As scored", [episode.prints for episode in self.episodes])

    @property
    def trades(self) -> int:
        return sum(day.trades for day in self.days)

    @property
    def absurd_prices(self) -> int:
        return sum(trade.is_absurd for episode in self.episodes for trade in episode.prints)

    @cached_property
    def by_stack(self) -> list[Totals]:
        return self._split(lambda trade: trade.stack)

    @cached_property
    def by_pattern(self) -> list[Totals]:
        return self._split(lambda trade: pattern_name(trade.pattern) or "not known")

    @cached_property
    def confirmed(self) -> list[Group]:
        return [group for group in self.on_record if group.decision == CONFIRMED]

    @cached_property
    def withdrawn(self) -> list[Group]:
        return [group for group in self.on_record if group.fate in WITHDRAWN]

    @cached_property
    def left_open(self) -> list[Group]:
        """The follow-ups, and then the standing episodes that await a verdict."""
        follow_ups = [group for group in self.on_record if group.awaits_follow_up]
        return follow_ups + [each for each in self.episodes if each.decision == NOT_REVIEWED]

    @cached_property
    def outcomes(self) -> dict[str, Counter[str]]:
        """For each decision, how many episodes met each of the `FATES`."""
        counts = defaultdict[str, Counter[str]](Counter, {d: Counter() for d in _USUAL_DECISIONS})
        for group in self.on_record:
            counts[group.decision][_broad_fate(group)] += 1
        return dict(counts)

    def troubles(self) -> list[tuple[list[PeriodDay], list[str]]]:
        """The days with problems or no data, and what was wrong.

        Consecutive days on which the same things were wrong make one entry.
        """

        def findings(day: PeriodDay) -> list[str]:
            no_data = ["No data: nothing was checked."] if day.has_no_data else []
            return no_data + day.caveats

        return [(list(days), found) for found, days in groupby(self.days, findings) if found]

    def with_higher_z(self) -> list[WhatIf]:
        return [self._what_if(f"{z}", z=z) for z in _Z_TRIED if z > self.flag_z]

    def with_a_floor(self) -> list[WhatIf]:
        floors = sorted({*_FLOORS_TRIED, self.min_dollars} - {0})
        return [self._what_if(dollars(floor), floor=floor) for floor in floors]

    def _what_if(self, name: str, *, z: float = 0, floor: float = 0) -> WhatIf:
        """Tries a least z for each flag, or a least number of dollars for each episode."""

        def kept(group: Group) -> list[StoredTrade]:
            if not reaches_floor(group.prints, floor):
                return []
            return [trade for trade in group.prints if abs(trade.z or 0) >= z]

        # A withdrawn trade keeps its last score, so the setting can be tried on it too.
        tried = [*self.episodes, *(group for group in self.withdrawn if group.trade.is_anomaly)]
        dropped = [group for group in tried if not kept(group)]
        undecided = [group for group in dropped if group.decision not in (CONFIRMED, DISMISSED)]
        return WhatIf(
            left=_totals(name, map(kept, self.episodes)),
            dismissed=sum(group.decision == DISMISSED for group in dropped),
            confirmed=sum(group.decision == CONFIRMED for group in dropped),
            withdrawn=sum(not group.trade.stands for group in undecided),
            undecided=sum(group.trade.stands for group in undecided),
        )

    def _split(self, name_of: Callable[[StoredTrade], str]) -> list[Totals]:
        """Splits the flags by a name such as their stack's, and totals each part, largest first."""
        parts: dict[str, dict[int, list[StoredTrade]]] = defaultdict(lambda: defaultdict(list))
        for episode in self.episodes:
            for trade in episode.prints:
                parts[name_of(trade)][episode.number].append(trade)
        totals = (_totals(name, own.values()) for name, own in parts.items())
        return sorted(totals, key=lambda each: (-each.dollars, -each.flags, each.name))


def read_period(
    connection: Connection, config: Config, first: date, last: date, now: datetime
) -> Period:
    """Reads the trading days from `first` to `last`, each with the closed days just before it.

    A weekend or holiday belongs to the next trading day, as it does in the daily reports. So it
    is in exactly one of two adjoining periods, whether the first ends on a Friday or a Sunday.
    """
    dates = [each for day in trading_days(first, last) for each in (*closed_days_before(day), day)]
    asked_for = (first + timedelta(days=count) for count in range((last - first).days + 1))
    left_out = [day for day in asked_for if day not in dates and stacks_of_day(connection, day)]
    episodes = read_episodes(connection, *dates)
    days = [_read_day(connection, config, day, now, episodes) for day in dates]
    return Period(
        first=first,
        last=last,
        written_at=now,
        simulated=is_simulated(connection),
        days=[day for day in days if day.trades or day.cleared or _has_opened(day.date, now)],
        left_to_the_next=left_out,
        episodes=episodes,
        flag_z=config.model.flag_z,
        min_dollars=config.alerts.min_dollars,
    )


def _read_day(
    connection: Connection, config: Config, day: date, now: datetime, episodes: list[Episode]
) -> PeriodDay:
    health, session = read_health(connection, config, day, now), session_on(day)
    return PeriodDay(
        reported_on=day if session else add_trading_days(day, 1),
        date=day,
        is_trading_day=session is not None,
        trades=health.trades,
        standing=len(health.seconds),
        unscored=sum(count for *_, count in unscored_reasons(connection, day)),
        episodes=[episode for episode in episodes if episode.day == day],
        cleared=read_cleared(connection, day),
        caveats=health.doubts() + caveats_on_scores(connection, day, now, health.trades),
    )


def _has_opened(day: date, now: datetime) -> bool:
    session = session_on(day)
    return session is not None and now >= session.opens


def _totals(name: str, episodes: Iterable[Sequence[StoredTrade]]) -> Totals:
    """`episodes` has a list of prints for each episode. An empty list is not counted."""
    counted = [prints for prints in episodes if prints]
    flags = [trade for prints in counted for trade in prints]
    return Totals(name, len(flags), len(counted), amounts(priced(flags)))


def _broad_fate(group: Group) -> str:
    if group.trade.stands:
        return STILL_FLAGGED if group.trade.is_flagged else NOT_FLAGGED
    return BY_THE_DEALER if group.fate in WITHDRAWN else TAKEN_OUT
