"""A stack's standing trades as numpy columns, since an object for each takes too much memory."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import date
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, select, type_coerce
from sqlalchemy.types import NullType

from monitor.market.instruments import symbol_order
from monitor.market.off_market import Leg
from monitor.market.prices import TICK
from monitor.market.trade import STANDING, TradeReport
from monitor.scoring.window import Floats, Legs, Mask, Texts, Window, leg_side
from monitor.store.bulk import as_moments
from monitor.store.tables import scores, trades

_ROWS_PER_FETCH = 10_000
_COLUMNS: dict[str, tuple[Any, type]] = {
    "rows": (trades.c.id, np.int64),
    "symbols": (trades.c.symbol, object),
    "seconds": (type_coerce(trades.c.executed_at, NullType), float),
    "prices": (trades.c.price, float),
    "sizes": (trades.c.size, float),
    "capped": (trades.c.size_capped, bool),
    "special": (trades.c.is_special, bool),
    "conditions": (trades.c.conditions, object),
    "sides": (trades.c.side, object),
    "fair_prices": (scores.c.fair_price, float),
    "fair_sds": (scores.c.fair_sd, float),
    "weights": (scores.c.weight, float),
    "flagged": (scores.c.is_anomaly, bool),
    "roll_drops": (scores.c.roll_drop, float),
    "fair_drops": (scores.c.fair_drop, float),
    "fit_ids": (scores.c.fit_id, float),
}


@dataclass(frozen=True, kw_only=True)
class Prints:
    """Trades as columns. Each array has an entry per trade, and an unknown number is NaN.

    Unlike the detector's tape, it keeps apart trades that have the same symbol, time and price.
    """

    rows: NDArray[np.int64]  # `trades.id`, or for unstored trades their position
    symbols: Texts
    seconds: Floats  # since the Unix epoch
    prices: Floats
    sizes: Floats
    capped: Mask  # the size is only a lower bound
    special: Mask
    conditions: Texts
    sides: Texts
    fair_prices: Floats
    fair_sds: Floats
    weights: Floats
    flagged: Mask
    roll_drops: Floats  # known for the legs of a roll that was judged
    fair_drops: Floats
    fit_ids: Floats

    @classmethod
    def of(cls, count: int, **columns: Sequence[Any]) -> Self:
        """Columns that are not given are blank."""
        blank = [None] * count
        arrays: dict[str, Any] = {
            name: np.array(columns.get(name, blank), kind) for name, (_, kind) in _COLUMNS.items()
        }
        return cls(**arrays)

    @classmethod
    def from_reports(cls, reports: Sequence[TradeReport]) -> Self:
        """Trades that are not stored, in the order given."""
        return cls.of(
            len(reports),
            rows=range(len(reports)),
            symbols=[report.symbol for report in reports],
            seconds=[report.executed_at.timestamp() for report in reports],
            prices=[report.price for report in reports],
            sizes=[report.size for report in reports],
            capped=[report.size_capped for report in reports],
            special=[report.is_special for report in reports],
            conditions=[",".join(sorted(report.conditions)) for report in reports],
            sides=[report.side for report in reports],
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        parts = parts or [cls.of(0)]
        return cls(**{n: np.concatenate([getattr(part, n) for part in parts]) for n in _COLUMNS})

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: Any) -> Self:
        """The prints that a mask, a slice or an array of positions selects."""
        return type(self)(**{f.name: getattr(self, f.name)[chosen] for f in fields(self)})

    @property
    def window(self) -> Window:
        places = {symbol: place for place, symbol in enumerate(set(self.symbols))}
        return Window(
            symbols=tuple(places),
            series=np.fromiter(map(places.__getitem__, self.symbols), np.intp, len(self)),
            seconds=self.seconds,
            prices=self.prices,
            special=self.special,
            legs=Legs.among(np.array(list(map(leg_side, self.conditions, self.sides))), self.sizes),
        )

    @property
    def ticks(self) -> Floats:
        """32nds above the fair price."""
        with np.errstate(over="ignore"):
            return (self.prices - self.fair_prices) / TICK

    @property
    def scored(self) -> Mask:
        return ~np.isnan(self.fair_prices)

    @property
    def ordinary(self) -> Mask:
        """Which prints show where the market was: not flagged, not special, and above zero."""
        return ~(self.flagged | self.special) & (self.prices > 0)

    @property
    def judged(self) -> Mask:
        """Which prints could have been flagged: scored outright trades, and paired roll legs."""
        return self.flagged | (self.scored & ~self.special) | self.paired

    @property
    def paired(self) -> Mask:
        """Which prints are legs of a roll that was judged by its drop."""
        return ~np.isnan(self.fair_drops)

    def legs(self, leg: Leg | None) -> Self:
        """The front legs or the back legs, as `leg_of` tells them. With None, all other prints."""
        is_front = (self.roll_drops - self.fair_drops) * self.ticks > 0
        return self[self.paired & (is_front == (leg is Leg.FRONT)) if leg else ~self.paired]

    def by_symbol(self) -> dict[str, Self]:
        """The prints of each symbol, from the lowest coupon to the highest."""
        symbols = sorted(set(self.symbols), key=symbol_order)
        return {symbol: self[self.symbols == symbol] for symbol in symbols}

    def between(self, start: float, end: float) -> Self:
        """The prints from `start` to `end`, both included. They must be in time order."""
        return self[self.seconds.searchsorted(start) : self.seconds.searchsorted(end, "right")]


def read_prints(connection: Connection, stack: str, day: date) -> Prints:
    """A stack-day's standing trades with their scores, in time order."""
    query = (
        select(*(column for column, _ in _COLUMNS.values()))
        .select_from(trades.outerjoin(scores, scores.c.trade == trades.c.id))
        .where(trades.c.trading_day == day, trades.c.stack == stack, trades.c.status == STANDING)
    )
    texts: dict[str | None, str | None] = {}  # so that equal texts share one object
    parts = []
    for batch in connection.execute(
        query.execution_options(yield_per=_ROWS_PER_FETCH)
    ).partitions():
        columns: dict[str, Any] = dict(zip(_COLUMNS, zip(*batch, strict=True), strict=True))
        columns["seconds"] = [moment.timestamp() for moment in as_moments(columns["seconds"])]
        for name in ("symbols", "conditions"):
            columns[name] = list(map(texts.setdefault, columns[name], columns[name]))
        parts.append(Prints.of(len(batch), **columns))
    prints = Prints.joined(parts)
    parts.clear()
    return prints[np.lexsort((prints.rows, prints.seconds))]
