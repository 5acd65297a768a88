"""A simulated TBA board: one liquid stack, many thin ones, and dollar rolls between months."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from monitor.market.calendar import Session, settlement_months
from monitor.market.instruments import Instrument
from monitor.market.prices import TICK
from monitor.market.trade import Condition
from monitor.sources.simulator.fair_prices import BoardPrices, Floats
from monitor.sources.simulator.simulation import (
    Roll,
    SimulatedDay,
    Simulation,
    coupon_liquidity,
    fair_at,
    on_grid,
    published,
    trading_seconds,
)

# Trading moves on to the next month this long before the front month has surely settled.
_ROLL_AHEAD = timedelta(days=5)
_FULL_MONTHS = 2  # later months trade only the two thirds of the coupons that are nearest par
# Volume is multiplied by this for each month away from the busiest: the months next to it trade 15%
# as much, and those beyond them 15% of that.
_THINNING_A_MONTH = 0.15
_FEWEST_TRADES = 2  # a day, in any symbol
_MOST_TRADES_IF_THIN = 40  # a day

_ROLL_SIZES = (5e6, 10e6, 15e6, 25e6, 50e6, 100e6)
_SECONDS_BETWEEN_LEGS = (0, 0, 0, 0, 0, 0, 1, -1, 2, 4)
_SHARE_WITHOUT_SIDES = 0.2
_DROP_NOISE = TICK / 12


@dataclass(frozen=True, kw_only=True)
class Board(Simulation):
    """A market with one lead, the first ticker's busiest month. Later tickers trade less.

    The defaults give 150 symbols in 20 stacks, and 20,000 trades a day.

    >>> day = Board().simulate_day(date(2025, 9, 9))
    >>> len(day.reports), len({report.symbol for report in day.reports}), len(day.bad_rolls)
    (20000, 150, 10)
    """

    tickers: tuple[str, ...] = ("FNCL", "G2SF", "FNCI", "GNSF", "G2JO")
    months: int = 4
    coupons: tuple[float, ...] = (3.0, 3.5, 4.0, 4.5, 5.0, 5.5, 6.0, 6.5, 7.0)
    # All of these are counts for a day.
    lead_trades: int = 15_000
    other_trades: int = 3_000  # in all the other stacks together
    rolls: int = 1_000  # each is two trades
    bad_thin_prints: int = 20  # 3 to 8 ticks off, each in a different thin symbol
    bad_rolls: int = 10  # with a drop that is 1.5 to 4 ticks off

    def __post_init__(self) -> None:
        if self.rolls and self.months < 2:
            raise ValueError("a dollar roll needs two months, so give more months or rolls=0")

    def _trade(self, tape: SimulatedDay, session: Session, news_at: float) -> None:
        day = session.day
        prices = BoardPrices(day, self.seed, news_at, self.news_ticks)
        others: dict[Instrument, float] = {}  # with each one's share of the trades
        rolled: dict[tuple[Instrument, Instrument], float] = {}
        for rank, ticker in enumerate(self.tickers, start=1):
            stacks, busiest = self._stacks(ticker, day), self._busiest(ticker, day)
            for position, stack in enumerate(stacks):
                if rank == 1 and position == busiest:
                    self._add_liquid_stack(tape, stack, self.lead_trades, session, prices)
                else:
                    share = _THINNING_A_MONTH ** abs(position - busiest) / rank**2
                    others |= zip(stack, share * coupon_liquidity(stack), strict=True)
            if self.rolls:
                # The front month is rolled until it settles, though trading has moved on.
                legs = zip(stacks[0], stacks[1], strict=True)
                rolled |= zip(legs, coupon_liquidity(stacks[0]) / rank**3, strict=True)
        if others:
            self._add_other_stacks(tape, others, session, prices)
        if rolled:
            self._add_rolls(tape, rolled, session, prices)

    def _stacks(self, ticker: str, day: date) -> list[list[Instrument]]:
        """The ticker's instruments, month by month."""
        stacks = []
        for position, (year, month) in enumerate(settlement_months(ticker, day, self.months)):
            stack = [Instrument(ticker, coupon, year, month) for coupon in self.coupons]
            if position >= _FULL_MONTHS:
                busiest_first = np.argsort(-coupon_liquidity(stack), kind="stable")
                stack = [stack[each] for each in sorted(busiest_first[: round(len(stack) * 2 / 3)])]
            stacks.append(stack)
        return stacks

    def _busiest(self, ticker: str, day: date) -> int:
        """The position of the ticker's busiest month: the front, or near settlement the next."""
        fronts = [settlement_months(ticker, each, 1) for each in (day, day + _ROLL_AHEAD)]
        return int(self.months > 1 and fronts[0] != fronts[1])

    def _add_other_stacks(
        self,
        tape: SimulatedDay,
        shares: dict[Instrument, float],
        session: Session,
        prices: BoardPrices,
    ) -> None:
        random = self._random(session, "other stacks")
        instruments = list(shares)
        spare = max(self.other_trades - _FEWEST_TRADES * len(instruments), 0)
        counts = _FEWEST_TRADES + random.multinomial(spare, _normalised(list(shares.values())))
        series = random.permutation(np.repeat(np.arange(len(instruments)), counts))
        seconds = trading_seconds(session, len(series), random)
        errors = np.zeros(len(series))
        thin = np.flatnonzero(counts <= _MOST_TRADES_IF_THIN)
        for position in random.permutation(thin)[: self.bad_thin_prints]:
            trade = random.choice(np.flatnonzero(series == position))
            errors[trade] = random.choice([-1, 1]) * random.uniform(3, 8) * TICK
        fair = fair_at(prices, session, instruments, series, seconds)
        traded = [instruments[each] for each in series]
        tape.bad_thin_prints.extend(self._add_trades(tape, traded, seconds, fair, errors, random))

    def _add_rolls(
        self,
        tape: SimulatedDay,
        shares: dict[tuple[Instrument, Instrument], float],
        session: Session,
        prices: BoardPrices,
    ) -> None:
        """Only a roll's drop is traded. Its front leg is put at a whole tick near the market."""
        random, count = self._random(session, "rolls"), self.rolls
        fronts, backs = zip(*shares, strict=True)
        series = random.choice(len(shares), count, p=_normalised(list(shares.values())))
        seconds = trading_seconds(session, count, random)
        front_fair, back_fair = (
            fair_at(prices, session, month, series, seconds) for month in (fronts, backs)
        )
        ticks_off = np.zeros(count)
        bad = random.permutation(count)[: self.bad_rolls]
        ticks_off[bad] = random.choice([-1, 1], len(bad)) * random.uniform(1.5, 4, len(bad))
        drops = front_fair - back_fair + random.normal(0, _DROP_NOISE, count) + ticks_off * TICK
        levels = np.round(front_fair / TICK + random.normal(size=count)) * TICK
        back_prices = on_grid(levels - drops)
        back_seconds = np.clip(
            seconds + random.choice(_SECONDS_BETWEEN_LEGS, count),
            session.opens.timestamp(),
            session.closes.timestamp() - 1,
        )
        for roll, pair in enumerate(series):
            size, party = float(random.choice(_ROLL_SIZES)), str(random.choice(["C", "D"]))
            delay = round(random.exponential(self.mean_delay_seconds))
            sides: Sequence[str | None] = "BS" if random.random() < 0.5 else "SB"
            if random.random() < _SHARE_WITHOUT_SIDES:
                sides = [None, None]
            terms = (
                (fronts[pair], float(seconds[roll]), float(levels[roll])),
                (backs[pair], float(back_seconds[roll]), float(back_prices[roll])),
            )
            front, back = (
                published(*leg, size, delay, side, party, Condition.DOLLAR_ROLL)
                for leg, side in zip(terms, sides, strict=True)
            )
            tape.publications.extend([front, back])
            tape.rolls.append(Roll(front.report, back.report, float(ticks_off[roll])))


def _normalised(shares: Sequence[float]) -> Floats:
    return np.array(shares) / sum(shares)
