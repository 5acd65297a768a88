"""Simulated trades: what all simulations share, and a market of equally liquid stacks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from typing import NamedTuple
from zlib import crc32

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from monitor.market.calendar import Session, session_on, settlement_months
from monitor.market.instruments import Instrument
from monitor.market.prices import PRICE_GRID, TICK
from monitor.market.trade import Action, Condition, TradeReport
from monitor.sources.simulator.fair_prices import PAR_COUPON, DayPrices, Floats

Indices = NDArray[np.int64]

_SIZE_CAP = 25e6
_NOISE = 0.2 * TICK
_LATE_AFTER = timedelta(minutes=15)
_SPECIALS = (Condition.DOLLAR_ROLL, Condition.STIPULATED, Condition.SPECIFIED_POOL)


class Publication(NamedTuple):
    """A row of the tape, and when the public first sees it."""

    published_at: datetime
    report: TradeReport


class Roll(NamedTuple):
    """A dollar roll's two legs, and how many ticks its drop was planted away from the market's."""

    front: TradeReport
    back: TradeReport
    ticks_off: float


@dataclass(frozen=True)
class SimulatedDay:
    """A day's tape in order of publication, with the truth about it.

    `bad_prints` are those planted in the liquid stacks. No planted trade is ever amended.
    """

    publications: list[Publication] = field(default_factory=list)
    bad_prints: list[TradeReport] = field(default_factory=list)
    news_at: datetime | None = None
    bad_thin_prints: list[TradeReport] = field(default_factory=list)
    rolls: list[Roll] = field(default_factory=list)

    @property
    def reports(self) -> list[TradeReport]:
        return [publication.report for publication in self.publications]

    @property
    def bad_rolls(self) -> list[Roll]:
        return [roll for roll in self.rolls if roll.ticks_off]


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """What is traded, and how often its reports are late, special, cancelled or corrected.

    Each share is a fraction of the trades. A subclass decides how the trades are spread over the
    stacks.
    """

    seed: int = 0
    tickers: tuple[str, ...] = ("FNCL",)
    months: int = 2  # there is a stack for each ticker and each of its front months
    coupons: tuple[float, ...] = (4.5, 5.0, 5.5, 6.0, 6.5)  # the further from par, the thinner
    news_ticks: float = 10.0  # the market jumps this far once a day, and stays there
    bad_prints: int = 3  # single prints 4 to 12 ticks off, in each liquid stack each day
    bad_runs: int = 0  # runs of four such prints on one coupon, in each liquid stack each day
    mean_delay_seconds: float = 0.0
    cancelled_share: float = 0.0
    corrected_share: float = 0.0
    special_share: float = 0.0

    def simulate_day(self, day: date) -> SimulatedDay:
        """The same arguments always give the same day. It is empty if the market is closed."""
        session = session_on(day)
        if session is None:
            return SimulatedDay()
        news_at = np.random.default_rng([self.seed, day.toordinal()]).uniform(0.05, 0.7)
        news = session.opens + news_at * (session.closes - session.opens)
        tape = SimulatedDay(news_at=news if self.news_ticks else None)
        self._trade(tape, session, news_at)
        tape.publications.sort(key=lambda publication: publication.published_at)
        return tape

    def _trade(self, tape: SimulatedDay, session: Session, news_at: float) -> None:
        """Adds the day's trades to the tape. The news comes at that fraction of the session."""
        raise NotImplementedError

    def _random(self, session: Session, purpose: str) -> Generator:
        """Each purpose has its own random numbers, so that adding one leaves the others alone."""
        return np.random.default_rng([self.seed, session.day.toordinal(), crc32(purpose.encode())])

    def _add_liquid_stack(
        self,
        tape: SimulatedDay,
        stack: Sequence[Instrument],
        count: int,
        session: Session,
        prices: DayPrices,
    ) -> None:
        random = self._random(session, stack[0].stack)
        seconds = trading_seconds(session, count, random)
        liquidity = coupon_liquidity(stack)
        series = random.choice(len(stack), count, p=liquidity / liquidity.sum())
        fair = fair_at(prices, session, stack, series, seconds)
        errors = np.zeros(count)
        for run_length in [1] * self.bad_prints + [4] * self.bad_runs:
            start = random.integers(count // 20, count)
            run = start + np.flatnonzero(series[start:] == series[start])[:run_length]
            errors[run] = random.choice([-1, 1]) * random.uniform(4, 12) * TICK
        traded = [stack[each] for each in series]
        tape.bad_prints.extend(self._add_trades(tape, traded, seconds, fair, errors, random))

    def _add_trades(
        self,
        tape: SimulatedDay,
        instruments: Sequence[Instrument],
        seconds: Floats,
        fair: Floats,
        errors: Floats,
        random: Generator,
    ) -> list[TradeReport]:
        """Publishes a trade for each entry, and returns those whose error is not zero."""
        count, bad_prints = len(seconds), []
        columns = (
            seconds,
            on_grid(fair + errors + _NOISE * random.normal(size=count)),
            np.maximum(np.round(random.lognormal(np.log(3e6), 1.5, count), -5), 1e5),
            errors != 0,
            np.round(random.exponential(self.mean_delay_seconds, count)),
            random.random(count),
            random.choice(["B", "S"], count),
            random.choice(["C", "D"], count),
        )
        for instrument, second, price, size, is_bad, delay, fate, side, contra_party in zip(
            instruments, *(column.tolist() for column in columns), strict=True
        ):
            first = published(instrument, second, price, size, delay, side, contra_party)
            if is_bad:
                bad_prints.append(first.report)
            tape.publications.extend([first] if is_bad else self._rows(first, fate, random))
        return bad_prints

    def _rows(self, first: Publication, fate: float, random: Generator) -> Iterator[Publication]:
        """The rows of a trade that is not a bad print.

        `fate`, from 0 to 1, decides whether it is special, cancelled, corrected or plain.
        """
        published_at, trade = first
        if fate >= self.special_share + self.cancelled_share + self.corrected_share:
            yield first
            return
        off_market = trade._replace(price=trade.price + int(random.integers(4, 24)) * TICK)
        amended_at = published_at + timedelta(minutes=int(random.integers(5, 45)))
        if fate < self.special_share:
            conditions = trade.conditions | {_SPECIALS[random.integers(len(_SPECIALS))]}
            yield Publication(published_at, off_market._replace(conditions=conditions))
        elif fate < self.special_share + self.cancelled_share:
            yield first
            yield Publication(amended_at, trade._replace(action=Action.CANCEL))
        else:
            yield Publication(published_at, off_market)
            yield Publication(amended_at, off_market._replace(action=Action.CANCEL))
            yield Publication(amended_at, trade._replace(action=Action.CORRECTION))


@dataclass(frozen=True, kw_only=True)
class Market(Simulation):
    """Stacks that are all equally liquid. For thin stacks and dollar rolls, see `Board`."""

    trades_per_stack: int = 1500  # a day

    def _trade(self, tape: SimulatedDay, session: Session, news_at: float) -> None:
        prices = DayPrices(session.day, self.seed, news_at, self.news_ticks)
        for ticker in self.tickers:
            for year, month in settlement_months(ticker, session.day, self.months):
                stack = [Instrument(ticker, coupon, year, month) for coupon in self.coupons]
                self._add_liquid_stack(tape, stack, self.trades_per_stack, session, prices)


def trading_seconds(session: Session, count: int, random: Generator) -> Floats:
    """Random whole seconds since the Unix epoch, in order. Mornings are busier than afternoons."""
    length = (session.closes - session.opens).total_seconds()
    return session.opens.timestamp() + np.sort(np.floor(random.beta(1.1, 1.4, count) * length))


def coupon_liquidity(instruments: Sequence[Instrument]) -> Floats:
    """How much each instrument trades, relative to the busiest coupon, which is just above par."""
    return np.exp(-1.8 * np.abs(np.array([i.coupon for i in instruments]) - PAR_COUPON - 0.25))


def fair_at(
    prices: DayPrices,
    session: Session,
    instruments: Sequence[Instrument],
    series: Indices,
    seconds: Floats,
) -> Floats:
    """The fair price of each trade, where `series` gives its position among the instruments."""
    times = (seconds - session.opens.timestamp()) / (session.closes - session.opens).total_seconds()
    fair = np.empty(len(series))
    for position in np.unique(series):
        own = series == position
        fair[own] = prices.fair(instruments[position], times[own])
    return fair


def on_grid(prices: Floats) -> Floats:
    return np.round(prices * PRICE_GRID) / PRICE_GRID


def published(
    instrument: Instrument,
    second: float,
    price: float,
    size: float,
    delay: float,
    side: str | None,
    contra_party: str,
    *conditions: Condition,
) -> Publication:
    """A dealer's trade as the public sees it `delay` seconds later, with a large size capped."""
    lag = timedelta(seconds=delay)
    trade = TradeReport(
        instrument.symbol,
        datetime.fromtimestamp(second, UTC),
        price,
        min(size, _SIZE_CAP),
        size > _SIZE_CAP,
        conditions=frozenset([*conditions, Condition.LATE] if lag > _LATE_AFTER else conditions),
        side=side,
        reporting_party="D",
        contra_party=contra_party,
    )
    return Publication(trade.executed_at + lag, trade)
