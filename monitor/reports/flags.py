"""Groups a day's flags into episodes, so that the many prints of one event are shown as one item.

A flag has *cleared* if its trade was withdrawn, or if a later score no longer flags it. Cleared
flags stay on record, and are grouped here too.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cached_property

from sqlalchemy import Connection

from monitor.market.calendar import add_trading_days, session_on
from monitor.market.instruments import symbol_order
from monitor.market.off_market import (
    Amounts,
    Roll,
    amounts,
    at_stake,
    distance_and_z,
    leg_of,
    roll_among,
)
from monitor.market.trade import Pattern
from monitor.market.wording import clock, coupons, in_32nds, pattern_name, rich_or_cheap_range
from monitor.store.queries.reviews import FOLLOW_UP, Review, awaiting_follow_up, reviews_of_day
from monitor.store.queries.trades import (
    StoredTrade,
    cleared_counts,
    cleared_trades,
    flagged_trades,
    trades_in_rows,
)
from monitor.text import counted

# The first release stored no episode ids. An episode of its flags is named by this prefix followed
# by the uid of one of its trades.
STAND_IN_PREFIX = "e-"
MIXED, NOT_REVIEWED = "mixed verdicts", "not reviewed"


@dataclass(frozen=True)
class Group:
    """Trades of one day that are shown as one item. They may be of several stacks."""

    prints: list[StoredTrade]  # in time order
    reviews: list[tuple[StoredTrade, Review]]  # each reviewed print, with its latest review

    @cached_property
    def trade(self) -> StoredTrade:
        """The print that represents the group: the furthest from fair, or a roll's back leg."""
        if self.roll:
            return next(trade for trade in self.prints if trade is self.roll.back)
        return furthest(self.prints)

    @cached_property
    def roll(self) -> Roll | None:
        return roll_among(self.prints)

    @property
    def ticks(self) -> float:
        return self.trade.ticks or 0.0

    def off_fair(self, unit: str = "") -> str:
        """How far from fair the print that represents it is, as "4.5 cheap" or "2.9 wide"."""
        return distance_and_z(self.ticks, 0, leg_of(self.trade), unit)[0]

    @property
    def written_z(self) -> str:
        return distance_and_z(0, self.trade.z or 0, leg_of(self.trade))[1]

    @property
    def stack(self) -> str:
        """The stack of the print that represents the group."""
        return self.trade.stack

    @property
    def stacks(self) -> list[str]:
        return sorted({trade.stack for trade in self.prints})

    @cached_property
    def symbols(self) -> list[str]:
        return sorted({trade.symbol for trade in self.prints}, key=symbol_order)

    @property
    def title(self) -> str:
        """What was traded, as "FNCL 5 and 5.5 (2025-10)"."""
        return self.roll.name if self.roll else coupons(self.symbols)

    @property
    def day(self) -> date:
        return self.trade.trading_day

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

    @cached_property
    def amounts(self) -> Amounts | None:
        return amounts(self.prints)

    @cached_property
    def pattern(self) -> str | None:
        """The commonest pattern among its prints."""
        return Counter(trade.pattern for trade in self.prints).most_common(1)[0][0]

    @property
    def has_one_price(self) -> bool:
        return len({(trade.symbol, trade.price) for trade in self.prints}) == 1

    @property
    def is_reviewed(self) -> bool:
        return len(self.reviews) == len(self.prints)

    @property
    def awaits_follow_up(self) -> bool:
        return any(review.meaning == FOLLOW_UP for _, review in self.reviews)

    @property
    def decision(self) -> str:
        """The verdict on the group as a whole, such as "confirmed".

        It is "follow-up" if any print awaits one, or else "not reviewed" if any has no verdict.
        """
        if self.awaits_follow_up:
            return FOLLOW_UP
        if not self.is_reviewed:
            return NOT_REVIEWED
        meanings = {review.meaning for _, review in self.reviews}
        return meanings.pop() if len(meanings) == 1 else MIXED

    @property
    def fate(self) -> str:
        """What has become of it: "flagged", "not flagged", or a status such as "cancelled"."""
        return fate_of(self.trade)

    def decisions(self) -> dict[Review, list[StoredTrade]]:
        """The prints that each review covers. A verdict given to them all together is one entry."""
        covered = defaultdict(list)
        for trade, review in self.reviews:
            covered[review].append(trade)
        return dict(covered)


@dataclass(frozen=True)
class Episode(Group):
    """The standing flags of one event."""

    number: int  # its rank by dollars off market, or else by ticks; 1 is the largest

    @property
    def id(self) -> str:
        return self.trade.episode or STAND_IN_PREFIX + min(trade.uid for trade in self.prints)

    @property
    def name(self) -> str:
        """The id to give `explain` or `review`. For a single print, that is the trade's own id."""
        return self.id if len(self.prints) > 1 else self.trade.trade_id

    @property
    def looks_like(self) -> str:
        """The pattern in words. Empty for a lone print, and for a roll, whose summary says it."""
        return "" if self.pattern == Pattern.SINGLE or self.roll else pattern_name(self.pattern)

    @property
    def probability(self) -> float | None:
        """The highest probability of being off market among its prints."""
        known = [trade.probability for trade in self.prints if trade.probability is not None]
        return max(known, default=None)

    def furthest_prints(self, most: int) -> list[StoredTrade]:
        """The `most` prints furthest from fair, in time order. They include `self.trade`."""
        ranked = sorted(self.prints, key=lambda t: (t is not self.trade, -abs(t.ticks or 0)))
        chosen = set(ranked[:most])
        return [trade for trade in self.prints if trade in chosen]

    def distance(self) -> str:
        """How far from fair its prints are, as "2.1 to 5.3 ticks rich"."""
        if self.roll:
            return self.roll.distance(" ticks")
        ticks = [trade.ticks or 0.0 for trade in self.prints]
        return rich_or_cheap_range(min(ticks), max(ticks), " ticks")

    @property
    def summary(self) -> str:
        """For example, "60 prints of FNCL 6 2025-10 at 102-20, 2.1 to 5.3 ticks rich"."""
        if self.roll:
            return f"{self.roll.name}, at {self.roll.terms}"
        text = self.title
        if len(self.prints) > 1:
            text = f"{len(self.prints):,} prints of {text}"
        if self.has_one_price:
            text += f" at {in_32nds(self.trade.price)}"
        return f"{text}, {self.distance()}"

    @property
    def remark(self) -> str:
        """A line on the whole episode, for under a row that shows one print. It may be empty."""
        if self.roll:
            return self.summary
        if len(self.prints) == 1:
            return self.looks_like and f"looks like {self.looks_like}"
        text = f"{len(self.prints):,} prints"
        if len(self.symbols) > 1:
            text += f" of {self.title}"
        if self.start < self.end:
            text += f" {self.hours}"
        return f"{text}: {self.looks_like}" if self.looks_like else text

    @property
    def description(self) -> str:
        """The summary and the pattern, in one line."""
        return f"{self.summary}: {self.looks_like}" if self.looks_like else self.summary


@dataclass(frozen=True)
class ClearedEpisode(Episode):
    """The prints that had an episode's id, and have since been withdrawn or lost their flags."""

    former_id: str

    @property
    def id(self) -> str:
        return self.former_id

    @property
    def summary(self) -> str:
        return f"{super().summary}, now {self.fate}"


def furthest(prints: Iterable[StoredTrade]) -> StoredTrade:
    return max(prints, key=lambda trade: abs(trade.ticks or 0))


def priced(flags: Iterable[StoredTrade]) -> list[StoredTrade]:
    """The flags to add up in dollars. Absurd prices are left out, as one would swamp the total."""
    return [trade for trade in flags if not trade.is_absurd]


def count_of_flags(trades: int, episodes: int) -> str:
    title = f"{counted(trades, 'trade')} printed away from the market"
    return title if trades == episodes else f"{title}, in {counted(episodes, 'episode')}"


def fate_of(trade: StoredTrade) -> str:
    if not trade.stands:
        return trade.status
    return "flagged" if trade.is_flagged else "not flagged"


def closed_days_before(day: date) -> list[date]:
    """The weekend and holidays just before a trading day. Their flags are reported with its own.

    >>> [str(closed) for closed in closed_days_before(date(2025, 9, 2))]
    ['2025-08-30', '2025-08-31', '2025-09-01']
    """
    count = (day - add_trading_days(day, -1)).days - 1 if session_on(day) else 0
    return [day - timedelta(days=back) for back in range(count, 0, -1)]


def read_episodes(connection: Connection, *days: date) -> list[Episode]:
    """The episodes of these days, numbered from the one with the most at stake.

    Among flags that were stored without an episode id, identical prints are taken as one episode.
    """
    groups = [
        group
        for day in days
        for group in _groups(
            flagged_trades(connection, day),
            reviews_of_day(connection, day),
            lambda trade: trade.episode or _terms(trade),
        )
    ]
    groups.sort(key=lambda group: at_stake(group.prints), reverse=True)
    return [Episode(group.prints, group.reviews, number) for number, group in enumerate(groups, 1)]


def episode_around(connection: Connection, trade: StoredTrade) -> Episode | None:
    """The episode that the trade shares with other flagged prints, if there is one."""
    episodes = read_episodes(connection, trade.trading_day) if trade.is_flagged else []
    return next((each for each in episodes if len(each.prints) > 1 and trade in each.prints), None)


def read_cleared(connection: Connection, day: date) -> list[Group]:
    """The day's cleared flags, and other reviewed trades that are not flagged, in time order."""
    return _by_last_episode(cleared_trades(connection, day), reviews_of_day(connection, day))


def read_cleared_episode(
    connection: Connection, episode_id: str, day: date | None
) -> ClearedEpisode | None:
    """The episode that had this id, on the given day or else on any.

    A withdrawn trade keeps the id in its last score, and a review keeps the id that its reviewer
    saw. If a flag clears before anyone has reviewed it, its episode's id is not stored anywhere.
    """
    for candidate in cleared_counts(connection, day, day):
        reviews = reviews_of_day(connection, candidate)
        prints = [
            trade
            for trade in cleared_trades(connection, candidate)
            if episode_id in _episode_ids(trade, reviews)
        ]
        if prints:
            (group,) = _groups(prints, reviews, lambda _: episode_id)
            return ClearedEpisode(group.prints, group.reviews, number=0, former_id=episode_id)
    return None


def open_follow_ups(connection: Connection) -> list[Group]:
    """The trades of any day that await a follow-up, flagged or not, the oldest first."""
    reviews = awaiting_follow_up(connection)
    trades = trades_in_rows(connection, reviews).values()
    return _by_last_episode(sorted(trades, key=lambda trade: trade.executed_at), reviews)


def _by_last_episode(
    trades: Iterable[StoredTrade], reviews: Mapping[int, Sequence[Review]]
) -> list[Group]:
    """Groups trades by the last episode that each was in, and by what has become of them.

    So if two prints of an episode were cancelled and the third lost its flag, they make two groups.
    """

    def key(trade: StoredTrade) -> Hashable:
        ids = _episode_ids(trade, reviews)
        return (ids[0], fate_of(trade)) if ids else _terms(trade)

    return _groups(trades, reviews, key)


def _episode_ids(trade: StoredTrade, reviews: Mapping[int, Sequence[Review]]) -> list[str]:
    """The id of each episode that the trade is known to have been in, the latest first."""
    seen = [review.seen.episode for review in reversed(reviews.get(trade.id, [])) if review.seen]
    return [each for each in (trade.episode, *seen) if each]


def _terms(trade: StoredTrade) -> Hashable:
    """What identical prints have in common. It groups the trades that have no episode id."""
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
