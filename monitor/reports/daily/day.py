"""Everything that one day's report says, read in one consistent view of the database."""

from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import cached_property

from sqlalchemy import Connection

from monitor.config import Config
from monitor.market.calendar import Session, session_on
from monitor.market.trade import RejectedRow
from monitor.reports.daily.coupons import Coupon, Stack, read_stacks
from monitor.reports.evidence import Evidence, other_rolls
from monitor.reports.flags import (
    Episode,
    Group,
    closed_days_before,
    priced,
    read_cleared,
    read_episodes,
)
from monitor.reports.health import FeedHealth, caveats_on_scores, read_health
from monitor.store.queries.arrivals import corrected_prices
from monitor.store.queries.selection import stacks_of_day, stored_span
from monitor.store.queries.trades import StoredTrade, unscored_reasons
from monitor.store.rejects import rejects_of_day
from monitor.store.state import is_simulated

_REJECTS_SHOWN = 20
_PLOT_MARGIN_SECONDS = 360


@dataclass(frozen=True, kw_only=True)
class Day:
    session: Session | None
    written_at: datetime
    simulated: bool
    stored_span: tuple[date, date] | None  # the first and last day in the whole database
    episodes: list[Episode]  # of this day's own trades, the costliest first
    cleared: list[Group]
    corrected_prices: dict[int, float]  # the new price, by the `trades.id` of the old trade
    unscored_reasons: list[tuple[str, str, int]]  # the symbol, the reason and the count
    stacks: list[Stack]
    caveats_on_scores: list[str]
    health: FeedHealth
    rejects: list[RejectedRow]  # the first few
    # Any days of a weekend or holiday just before this one that have trades. The daemon writes
    # no report for such days, so this report covers them.
    closed_days: list["Day"]
    date: date

    @property
    def coupons(self) -> list[Coupon]:
        return [coupon for stack in self.stacks for coupon in stack.coupons]

    @property
    def covered(self) -> list["Day"]:
        """Every day that the report covers, ending with this one."""
        return [*self.closed_days, self]

    @cached_property
    def all_episodes(self) -> list[Episode]:
        """The episodes of every day that the report covers, the costliest first."""
        episodes = (episode for day in self.covered for episode in day.episodes)
        return sorted(episodes, key=lambda episode: episode.number)

    @cached_property
    def all_cleared(self) -> list[Group]:
        return [group for day in self.covered for group in day.cleared]

    @cached_property
    def flagged(self) -> list[StoredTrade]:
        """The flagged trades of every day that the report covers."""
        return [trade for episode in self.all_episodes for trade in episode.prints]

    @cached_property
    def priced(self) -> list[StoredTrade]:
        return priced(self.flagged)

    @cached_property
    def costliest(self) -> Episode | None:
        """The episode that is most dollars off market, leaving out absurd prices."""
        return next((e for e in self.all_episodes if e.amounts and not e.trade.is_absurd), None)

    @cached_property
    def has_sizes(self) -> bool:
        return any(trade.size is not None for trade in self.flagged)

    @cached_property
    def has_probabilities(self) -> bool:
        return any(episode.probability is not None for episode in self.all_episodes)

    @property
    def trades(self) -> int:
        """How many trades the day had, including those that were cancelled or corrected."""
        return self.health.trades

    @property
    def standing(self) -> int:
        return len(self.health.seconds)

    @cached_property
    def judged(self) -> int:
        return sum(int(coupon.prints.judged.sum()) for coupon in self.coupons)

    @cached_property
    def special(self) -> int:
        return sum(int(coupon.prints.special.sum()) for coupon in self.coupons)

    @cached_property
    def unscored(self) -> int:
        return sum(count for *_, count in self.unscored_reasons)

    def evidence(self, episode: Episode) -> Evidence:
        """What the tape shows around the episode's furthest print."""
        return self._stack_of(episode).tape.evidence(episode.trade)

    def other_rolls(self, episode: Episode) -> str:
        return other_rolls(episode.trade, self.coupon_of(episode).prints)

    def coupon_of(self, episode: Episode) -> Coupon:
        """The coupon of the episode's furthest print."""
        coupons = self._stack_of(episode).coupons
        return next(coupon for coupon in coupons if coupon.symbol == episode.trade.symbol)

    def _stack_of(self, episode: Episode) -> Stack:
        day = next(day for day in self.covered if day.date == episode.day)
        return next(stack for stack in day.stacks if stack.name == episode.stack)

    def plotted_hours(self) -> tuple[float, float]:
        """The plots' first and last second: market hours, widened for any trade outside them."""
        seconds = self.health.seconds[[0, -1]].tolist()
        if self.session:
            seconds += [self.session.opens.timestamp(), self.session.closes.timestamp()]
        return min(seconds) - _PLOT_MARGIN_SECONDS, max(seconds) + _PLOT_MARGIN_SECONDS


def read_day(connection: Connection, config: Config, day: date, now: datetime) -> Day:
    closed = closed_days_before(day)
    episodes = read_episodes(connection, *closed, day)
    closed_days = [_read_one(connection, config, each, now, episodes) for each in closed]
    own = _read_one(connection, config, day, now, episodes)
    return replace(own, closed_days=[each for each in closed_days if each.trades or each.cleared])


def _read_one(
    connection: Connection, config: Config, day: date, now: datetime, episodes: list[Episode]
) -> Day:
    episodes = [episode for episode in episodes if episode.day == day]
    health = read_health(connection, config, day, now)
    count = sum(kind.trades for kind in health.kinds)
    return Day(
        date=day,
        session=session_on(day),
        written_at=now,
        simulated=is_simulated(connection),
        stored_span=stored_span(connection),
        episodes=episodes,
        cleared=read_cleared(connection, day),
        corrected_prices=corrected_prices(connection, day),
        unscored_reasons=unscored_reasons(connection, day),
        stacks=read_stacks(
            connection, stacks_of_day(connection, day), day, episodes, count, config.model
        ),
        caveats_on_scores=caveats_on_scores(connection, day, now, health.trades),
        health=health,
        rejects=rejects_of_day(connection, day, _REJECTS_SHOWN)[1],
        closed_days=[],
    )
