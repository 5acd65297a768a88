"""A day's flags as episodes, so that many prints of one event are one item."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property

from sqlalchemy import Connection

from monitor.market.instruments import symbol_order
from monitor.market.trade import Pattern
from monitor.market.wording import clock, coupons, in_32nds, pattern_name, rich_or_cheap_range
from monitor.store.queries.reviews import Review, reviews_of_day
from monitor.store.queries.trades import StoredTrade, cleared_trades, flagged_trades

# Before a trade's unique id, it names the episode of flags that were stored without one.
STAND_IN_PREFIX = "e-"


@dataclass(frozen=True)
class Amounts:
    """Totals over the prints whose size is known."""

    size: float
    dollars_off: float
    is_lower_bound: bool  # a size is capped or missing


@dataclass(frozen=True)
class Group:
    """Trades of one stack and day that are told as one."""

    prints: list[StoredTrade]  # in time order
    reviews: list[tuple[StoredTrade, Review]]  # the latest of each print that has one

    @cached_property
    def trade(self) -> StoredTrade:
        """The print that is furthest from fair."""
        return furthest(self.prints)

    @property
    def ticks(self) -> float:
        return self.trade.ticks or 0.0

    @property
    def stack(self) -> str:
        return self.trade.stack

    @cached_property
    def symbols(self) -> list[str]:
        return sorted({trade.symbol for trade in self.prints}, key=symbol_order)

    @property
    def start(self) -> datetime:
        return self.prints[0].executed_at

    @property
    def end(self) -> datetime:
        return self.prints[-1].executed_at

    @property
    def hours(self) -> str:
        start, end = clock(self.start), clock(self.end)
        return f"at {start}" if start == end else f"from {start} to {end}"

    @property
    def amounts(self) -> Amounts | None:
        return amounts(self.prints)

    @cached_property
    def has_one_price(self) -> bool:
        return len({(trade.symbol, trade.price) for trade in self.prints}) == 1

    @property
    def is_reviewed(self) -> bool:
        return len(self.reviews) == len(self.prints)

    def decisions(self) -> dict[Review, list[StoredTrade]]:
        """The prints that each review covers. One given to the whole episode is told once."""
        covered = defaultdict(list)
        for trade, review in self.reviews:
            covered[review].append(trade)
        return dict(covered)


@dataclass(frozen=True)
class Episode(Group):
    """The standing flags of one event."""

    number: int  # 1 has the day's furthest print

    @property
    def id(self) -> str:
        return self.trade.episode or STAND_IN_PREFIX + min(trade.uid for trade in self.prints)

    @property
    def name(self) -> str:
        """What to give `explain` or `review`: a lone print goes by its own id."""
        return self.id if len(self.prints) > 1 else self.trade.trade_id

    @cached_property
    def pattern(self) -> str | None:
        """The commonest among its prints."""
        return Counter(trade.pattern for trade in self.prints).most_common(1)[0][0]

    @property
    def looks_like(self) -> str:
        """The pattern in words, where it says more than that there is a flag."""
        return "" if self.pattern == Pattern.SINGLE else pattern_name(self.pattern)

    @cached_property
    def probability(self) -> float | None:
        """The highest among its prints."""
        known = [trade.probability for trade in self.prints if trade.probability is not None]
        return max(known, default=None)

    def furthest_prints(self, most: int) -> list[StoredTrade]:
        """In time order."""
        chosen = set(sorted(self.prints, key=lambda trade: -abs(trade.ticks or 0))[:most])
        return [trade for trade in self.prints if trade in chosen]

    def distance(self, unit: str = " ticks") -> str:
        ticks = [trade.ticks or 0.0 for trade in self.prints]
        return rich_or_cheap_range(min(ticks), max(ticks), unit)

    @property
    def summary(self) -> str:
        """As "60 prints of FNCL 6 2025-10 at 102-20, 2.1 to 5.3 ticks rich"."""
        text = coupons(self.symbols)
        if len(self.prints) > 1:
            text = f"{len(self.prints):,} prints of {text}"
        if self.has_one_price:
            text += f" at {in_32nds(self.trade.price)}"
        return f"{text}, {self.distance()}"

    @property
    def remark(self) -> str:
        """What a row that shows only the furthest print leaves out, if anything."""
        if len(self.prints) == 1:
            return self.looks_like and f"looks like {self.looks_like}"
        text = f"{len(self.prints):,} prints"
        if len(self.symbols) > 1:
            text += f" of {coupons(self.symbols)}"
        if self.start < self.end:
            text += f" {self.hours}"
        return f"{text}: {self.looks_like}" if self.looks_like else text

    @property
    def description(self) -> str:
        """The summary and the pattern, in one line."""
        return f"{self.summary}: {self.looks_like}" if self.looks_like else self.summary


def furthest(prints: Iterable[StoredTrade]) -> StoredTrade:
    return max(prints, key=lambda trade: abs(trade.ticks or 0))


def priced(flags: Iterable[StoredTrade]) -> list[StoredTrade]:
    """Those whose dollars go into a day's total. One absurd price would swamp all the rest."""
    return [trade for trade in flags if not trade.is_absurd]


def amounts(prints: Sequence[StoredTrade]) -> Amounts | None:
    if all(trade.size is None for trade in prints):
        return None
    return Amounts(
        size=sum(trade.size or 0 for trade in prints),
        dollars_off=sum(trade.dollars_off or 0 for trade in prints),
        is_lower_bound=any(trade.size is None or trade.size_capped for trade in prints),
    )


def read_episodes(connection: Connection, day: date) -> list[Episode]:
    """The worst first. Of flags that were stored without an episode, identical prints make one."""
    groups = _groups(
        flagged_trades(connection, day),
        reviews_of_day(connection, day),
        lambda trade: (trade.stack, trade.episode) if trade.episode else _terms(trade),
    )
    groups.sort(key=lambda group: -abs(group.ticks))
    return [Episode(group.prints, group.reviews, number) for number, group in enumerate(groups, 1)]


def read_cleared(connection: Connection, day: date) -> list[Group]:
    """Alerts that no longer stand, with identical prints told once."""
    return _groups(cleared_trades(connection, day), reviews_of_day(connection, day), _terms)


def _terms(trade: StoredTrade) -> Hashable:
    return trade.symbol, trade.executed_at, trade.price, trade.conditions, trade.status


def _groups(
    trades: Iterable[StoredTrade],
    reviews: Mapping[int, Sequence[Review]],
    key: Callable[[StoredTrade], Hashable],
) -> list[Group]:
    groups = defaultdict(list)
    for trade in trades:
        groups[key(trade)].append(trade)
    return [
        Group(prints, [(t, reviews[t.id][-1]) for t in prints if t.id in reviews])
        for prints in groups.values()
    ]
