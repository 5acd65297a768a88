"""Everything that one day's report says, read in one consistent view of the database."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cached_property

import numpy as np
from sqlalchemy import Connection

from monitor.config import Config
from monitor.market.calendar import Session, add_trading_days, session_on
from monitor.market.trade import RejectedRow
from monitor.reports.daily.health import FeedHealth, Span
from monitor.reports.daily.stacks import Coupon, Stack, read_stack
from monitor.reports.evidence import Evidence
from monitor.reports.flags import Episode, Group, priced, read_cleared, read_episodes
from monitor.store.problems import problems_of_day
from monitor.store.queries.arrivals import (
    corrected_prices,
    kinds_of_trade,
    lags_of_day,
    polls_of_day,
    trades_by_symbol,
    unmatched_counts,
)
from monitor.store.queries.selection import stacks_of_day, stored_span
from monitor.store.queries.trades import StoredTrade, unscored_reasons
from monitor.store.rejects import rejects_of_day
from monitor.store.stack_days import pending_days
from monitor.store.state import is_simulated, passed_over_key, read_state

_REJECTS_SHOWN = 20
_PLOT_MARGIN_SECONDS = 360


@dataclass(frozen=True, kw_only=True)
class Day:
    session: Session | None
    written_at: datetime
    simulated: bool
    stored_span: tuple[date, date] | None  # of the whole database
    episodes: list[Episode]  # the worst first
    cleared: list[Group]
    corrected_prices: dict[int, float]  # by the id of the row that was replaced
    unscored_reasons: list[tuple[str, str, int]]  # the symbol, the reason and the count
    stacks: list[Stack]
    stale_stacks: list[str]  # their trades have changed since they were scored
    health: FeedHealth
    rejects: list[RejectedRow]  # the first few
    date: date

    @property
    def coupons(self) -> list[Coupon]:
        return [coupon for stack in self.stacks for coupon in stack.coupons]

    @cached_property
    def flagged(self) -> list[StoredTrade]:
        return [trade for episode in self.episodes for trade in episode.prints]

    @cached_property
    def priced(self) -> list[StoredTrade]:
        return priced(self.flagged)

    @cached_property
    def costliest(self) -> Episode | None:
        """The episode that is most dollars off market, of those that are added up."""
        costs = {
            episode.number: total.dollars_off
            for episode in self.episodes
            if (total := episode.amounts) and not episode.trade.is_absurd
        }
        return self.episodes[max(costs, key=costs.__getitem__) - 1] if costs else None

    @cached_property
    def has_sizes(self) -> bool:
        return any(trade.size is not None for trade in self.flagged)

    @cached_property
    def has_probabilities(self) -> bool:
        return any(episode.probability is not None for episode in self.episodes)

    @property
    def trades(self) -> int:
        """Standing, or withdrawn by their source."""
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

    @property
    def is_open(self) -> bool:
        """Whether more trading is to come."""
        return self.session is not None and self.written_at < self.session.closes

    def evidence(self, episode: Episode) -> Evidence:
        """What the tape shows around its furthest print."""
        stack = next(stack for stack in self.stacks if stack.name == episode.stack)
        return stack.tape.evidence(episode.trade)

    def plotted_hours(self) -> tuple[float, float]:
        """Market hours, and any trades outside them, in seconds since the epoch."""
        seconds = self.health.seconds[[0, -1]].tolist()
        if self.session:
            seconds += [self.session.opens.timestamp(), self.session.closes.timestamp()]
        return min(seconds) - _PLOT_MARGIN_SECONDS, max(seconds) + _PLOT_MARGIN_SECONDS


def read_day(connection: Connection, config: Config, day: date, now: datetime) -> Day:
    episodes = read_episodes(connection, day)
    kinds = kinds_of_trade(connection, day)
    count = sum(kind.trades for kind in kinds)
    stacks = [
        read_stack(connection, name, day, episodes, count)
        for name in stacks_of_day(connection, day)
    ]
    seconds = [coupon.prints.seconds for stack in stacks for coupon in stack.coupons]
    rejected, rejects = rejects_of_day(connection, day, _REJECTS_SHOWN)
    session = session_on(day)
    return Day(
        date=day,
        session=session,
        written_at=now,
        simulated=is_simulated(connection),
        stored_span=stored_span(connection),
        episodes=episodes,
        cleared=read_cleared(connection, day),
        corrected_prices=corrected_prices(connection, day),
        unscored_reasons=unscored_reasons(connection, day),
        stacks=stacks,
        stale_stacks=[place.stack for place in pending_days(connection) if place.day == day],
        health=FeedHealth(
            day=day,
            seconds=np.sort(np.concatenate([[], *seconds])),
            kinds=kinds,
            lags=np.array(lags_of_day(connection, day)),
            polls=polls_of_day(connection, day),
            day_before=trades_by_symbol(connection, add_trading_days(day, -1)) if session else {},
            rejected=rejected,
            unmatched=unmatched_counts(connection, day),
            problems=problems_of_day(connection, day),
            passed_over=read_state(connection, passed_over_key(day), {}),
            hours=_hours_passed(session, now),
            longest_silence=timedelta(minutes=config.reports.gap_minutes),
            poll_interval=timedelta(seconds=config.daemon.poll_seconds),
        ),
        rejects=rejects,
    )


def _hours_passed(session: Session | None, now: datetime) -> Span | None:
    if session is None or now <= session.opens:
        return None
    return Span(session.opens, min(session.closes, now))
