"""What a blotter's trades cost, in all and by group, with an interval that allows for luck.

A group's measured gain differs from what its dealer gives on average for two reasons. Each trade
strays from the market by chance, and each fair price is itself an estimate. Neither error is
independent from trade to trade, so the plain standard error of a mean would be too small.
`_estimate` has the method, and scripts/bench/month_end.py measures its coverage.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from monitor.errors import InputError
from monitor.market.instruments import symbol_order
from monitor.market.prices import TICK
from monitor.reports.checking.blotter import Checked, Verification
from monitor.reports.checking.inputs import InputFile, Sheet, free_names
from monitor.reports.checking.own_prints import FILL_SECONDS
from monitor.scoring.window import Floats, Indices
from monitor.sources.files.reading import FileRow

SYMBOL, DAY = "symbol", "day"

_TAIL = 0.025  # the probability on each side of a 95% interval
_BURST_SECONDS = 300  # trades this close in time may share one error in the whole market's level
_FEWEST_ORDERS = 5  # a group with fewer is never called dearer than the rest
_MOST_BATCHES = 20
# A group's scatter is estimated from its own orders, plus this many imaginary ones that scatter
# just as the model expects. That steadies the estimate for a small group.
_PRIOR_ORDERS = 3


class Total(NamedTuple):
    """The totals for one group, such as a dealer. A gain below zero is a cost."""

    group: str
    trades: int
    face: float | None = None
    gain_ticks: float | None = None  # the mean, weighted by face
    gain_dollars: float | None = None
    gain_dollars_low: float | None = None
    gain_dollars_high: float | None = None
    gain_ticks_low: float | None = None
    gain_ticks_high: float | None = None
    is_dearer: int | None = None  # 1 if it did significantly worse than the other groups
    flagged: int = 0
    left_out: int = 0  # rows that are not in `trades` or the gains, though they can be in `flagged`


class Breakdown(NamedTuple):
    column: str
    totals: list[Total]

    @property
    def is_own_column(self) -> bool:
        return self.column not in (SYMBOL, DAY)

    def sheet(self) -> Sheet:
        figures = Total._fields[1:]
        return Sheet([*free_names([self.column], figures, "blotter_"), *figures], self.totals)


class _Estimate(NamedTuple):
    """A group's mean gain, in ticks."""

    mean: float
    standard_error: float
    degrees_of_freedom: float
    orders: int
    weight: float  # the group's face, or its number of trades if the blotter has no sizes


def grouping_column(files: Sequence[InputFile[FileRow]], typed: str) -> str:
    """The column that `--by` names: `symbol`, `day` or one of the blotter's, in any case."""
    own = list(dict.fromkeys(name for file in files for row in file.rows for name in row.cells))
    names = [SYMBOL, DAY, *own]
    alike = [name for name in names if name.strip().casefold() == typed.strip().casefold()]
    if typed in names or not own:
        return typed
    if alike:
        return alike[0]
    choices = ", ".join(map(repr, dict.fromkeys(names)))
    raise InputError(f"the blotter has no column {typed!r} to group by; choose from {choices}")


def break_down(result: Verification, column: str) -> Breakdown:
    """A total for each value of the column. Days and symbols are in order, others dearest first."""
    groups = defaultdict(list)
    for row, cells in zip(result.rows, result.cells, strict=True):
        standard = {SYMBOL: row.symbol, DAY: row.trading_day}
        groups[str(standard.get(column, cells.get(column)) or "").strip()].append(row)
    estimates = {name: found for name, rows in groups.items() if (found := _estimate(rows))}
    dearer = _dearer_than_the_rest(estimates)
    totals = [
        _total(name, rows, estimates.get(name))._replace(is_dearer=dearer.get(name))
        for name, rows in groups.items()
    ]
    if column in (SYMBOL, DAY):
        totals.sort(key=lambda total: (not total.group, symbol_order(total.group)))
    else:
        totals.sort(key=lambda total: (total.gain_ticks is None, total.gain_ticks, total.group))
    return Breakdown(column, totals)


def grand_total(rows: Sequence[Checked]) -> Total:
    return _total("All", rows, _estimate(rows))


def _total(name: str, rows: Sequence[Checked], estimate: _Estimate | None) -> Total:
    counted = [row for row in rows if not row.left_out_reason]
    flagged = sum(row.is_anomaly or 0 for row in rows)
    total = Total(name, len(counted), flagged=flagged, left_out=len(rows) - len(counted))
    if estimate is None:
        return total
    margin = float(stdtrit(estimate.degrees_of_freedom, 1 - _TAIL)) * estimate.standard_error
    mean, low, high = estimate.mean, estimate.mean - margin, estimate.mean + margin
    total = total._replace(gain_ticks=mean, gain_ticks_low=low, gain_ticks_high=high)
    if not counted[0].size:
        return total
    dollars_per_tick = estimate.weight * TICK / 100
    return total._replace(
        face=estimate.weight,
        gain_dollars=mean * dollars_per_tick,
        gain_dollars_low=low * dollars_per_tick,
        gain_dollars_high=high * dollars_per_tick,
    )


def _dearer_than_the_rest(estimates: dict[str, _Estimate]) -> dict[str, int]:
    """For each group, 1 if it did worse than all the others together by more than luck explains.

    Every dealer charges something, so it is not enough to be worse than the fair price. And among
    many honest dealers one will look bad by chance, so the test is stricter the more there are.
    A group of very few orders gets no verdict, since one bad price does not show a habit.
    """
    if len(estimates) < 2:
        return {}
    means, errors, degrees, orders, weights = np.array(list(estimates.values())).T
    shares = weights / weights.sum()
    rest = np.maximum(1 - shares, 1e-12)
    gains, variances = shares * means, (shares * errors) ** 2
    shortfall = (gains.sum() - gains) / rest - means
    error = np.sqrt(errors**2 + (variances.sum() - variances) / rest**2)
    is_dearer = shortfall > stdtrit(degrees, 1 - _TAIL / len(estimates)) * error
    verdicts = zip(estimates, is_dearer, orders, strict=True)
    return {name: int(verdict) for name, verdict, count in verdicts if count >= _FEWEST_ORDERS}


def _estimate(rows: Sequence[Checked]) -> _Estimate | None:
    """The mean gain of the rows that count in the totals, or None if no row does.

    The variance of that mean is first worked out from the model's uncertainties. It is then
    estimated a second way, from how much the gain varies between batches of the group's trades,
    such as its days. If the second is larger, the excess is added. That covers shared errors which
    the model does not know of, as when a dealer is dear for a whole day.
    """
    counted = [row for row in rows if not row.left_out_reason]
    if not counted:
        return None
    sizes = np.array([row.size or 1.0 for row in counted])
    shares, gains = sizes / sizes.sum(), np.array([row.gain_ticks for row in counted], float)
    seconds = np.array([row.executed_at.timestamp() for row in counted if row.executed_at])
    starts = _burst_starts(seconds, FILL_SECONDS)
    orders = [
        (row.symbol, row.price, row.side, at) for row, at in zip(counted, starts, strict=True)
    ]

    expected, expected_degrees = _expected_variance(counted, orders, seconds, shares, gains)
    observed, batch_degrees = _batch_variance(seconds, shares, gains)
    # A few batches can differ widely by chance, so the fewer there are, the less of it is added.
    excess = max(observed - expected, 0) * batch_degrees / (batch_degrees + 1)
    variance = expected + excess
    # This is Satterthwaite's rule for the degrees of freedom of a sum of variances.
    denominator = expected**2 / expected_degrees + excess**2 / (batch_degrees + 1)
    return _Estimate(
        mean=float(shares @ gains),
        standard_error=math.sqrt(variance),
        degrees_of_freedom=variance**2 / denominator,
        orders=len(set(orders)),
        weight=float(sizes.sum()),
    )


def _expected_variance(
    rows: Sequence[Checked],
    orders: Sequence[Hashable],
    seconds: Floats,
    shares: Floats,
    gains: Floats,
) -> tuple[float, float]:
    """The variance of the mean gain that the model implies, and its degrees of freedom."""
    spread = np.array([row.fair_sd for row in rows], float) / TICK
    uncertainty = np.fmin(np.array([row.uncertainty_ticks for row in rows], float), spread)

    # The first part is the noise in the traded prices. The fills of one order have one price, so
    # they share one draw of that noise.
    noise = _variance(shares * np.sqrt(spread**2 - uncertainty**2), orders)

    # The second part is the error in the fair prices. One that is too high makes a purchase look
    # better and a sale look worse. Three assumptions are tried: that no trades share an error,
    # that they do if nobody else traded their symbol between them, and that they do if they came
    # in one burst. The largest variance is taken, so purchases and sales are never assumed to
    # cancel each other's errors.
    errors = shares * uncertainty * [1 if row.side == "B" else -1 for row in rows]
    same_last_trade = [(row.symbol, row.last_trade_at) for row in rows]
    groupings = (range(len(rows)), same_last_trade, _burst_starts(seconds, _BURST_SECONDS))
    model_error = max(_variance(errors, keys) for keys in groupings)

    # A dealer's prices may scatter more or less than the model expects. `scale` is the ratio of
    # the two variances, measured on one fill from each order.
    one_each = list({order: at for at, order in enumerate(orders)}.values())
    gains, spread = gains[one_each], spread[one_each]
    z = (gains - np.average(gains, weights=spread**-2)) / spread
    degrees = len(z) - 1 + _PRIOR_ORDERS
    scale = float(z @ z + _PRIOR_ORDERS) / degrees
    # The second part is never scaled down. Gains can agree closely because their fair prices all
    # have the same error.
    return scale * noise + max(scale, 1) * model_error, degrees


def _batch_variance(seconds: Floats, shares: Floats, gains: Floats) -> tuple[float, float]:
    """The variance of the mean gain, as seen between batches, and its degrees of freedom."""
    batches = _batches(seconds)
    batch_shares = np.bincount(batches, shares)
    if batch_shares.max() > 1 - 1e-9:
        return 0.0, 0.0
    residuals = np.bincount(batches, shares * (gains - shares @ gains))
    # A large batch pulls the mean toward itself, so its residual understates its error.
    variance = (residuals**2 / (1 - batch_shares)).sum()
    # Batches of unequal weight tell less than as many equal ones would.
    return float(variance), float(1 / (batch_shares**2).sum() - 1)


def _variance(errors: Floats, keys: Iterable[Hashable]) -> float:
    """The variance of a sum of errors, given each one's standard deviation with a sign.

    Errors with the same key are perfectly correlated, and the rest are independent.
    """
    sums: dict[Hashable, float] = defaultdict(float)
    for key, error in zip(keys, errors.tolist(), strict=True):
        sums[key] += error
    return sum(total**2 for total in sums.values())


def _burst_starts(seconds: Floats, length: float) -> list[float]:
    """For each time, the start of its burst. A burst starts at a trade and lasts `length` seconds.

    >>> _burst_starts(np.array([70.0, 10.0, 50.0, 100.0]), 45)
    [70.0, 10.0, 10.0, 70.0]
    """
    starts, start = {}, -math.inf
    for second in sorted(seconds.tolist()):
        start = starts[second] = second if second - start > length else start
    return [starts[second] for second in seconds.tolist()]


def _batches(seconds: Floats) -> Indices:
    """Splits trades into batches at the longest pauses, and returns each trade's batch number.

    In a month of trades the longest pauses are the nights, so a batch is about one day.

    >>> _batches(np.array([0.0, 9000.0, 30.0, 9010.0, 50_000.0])).tolist()
    [0, 1, 0, 1, 2]
    """
    ordered = np.sort(seconds)
    pauses = np.diff(ordered)
    longest = np.argsort(-pauses, kind="stable")[: _MOST_BATCHES - 1]
    starts = np.sort(ordered[longest[pauses[longest] > _BURST_SECONDS] + 1])
    return starts.searchsorted(seconds, "right")
