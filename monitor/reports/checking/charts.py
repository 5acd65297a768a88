"""The plots of the pages of `verify` and `marks`."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from monitor.market.times import trading_day
from monitor.market.wording import in_32nds
from monitor.reports.checking.costs import Breakdown
from monitor.reports.checking.findings import BLANK
from monitor.reports.checking.positions import STANDARD_DEVIATIONS, CheckedBook, Outcome
from monitor.reports.fitted import Curve, DayModel
from monitor.reports.plots import colours
from monitor.reports.plots.drawing import draw_curve, draw_trades, pinned
from monitor.reports.plots.figures import (
    FULL_WIDTH,
    HALF_WIDTH,
    Plot,
    chart,
    plain_text,
    plot_style,
    save,
    time_panels,
)
from monitor.reports.plots.labels import Label, place_labels
from monitor.reports.plots.scales import close_up_reach, price_axis, price_limits, time_axis
from monitor.scoring.window import Floats
from monitor.store.queries.prints import Prints

_EVEN_STEPS = 120
_MOST_ROWS = 40
_WIDEST_TICKS = 16  # so that one wild figure cannot flatten all the others
_OUTCOME_COLOURS: dict[str, str] = {
    Outcome.WITHIN: colours.FAIR,
    Outcome.UNSURE: colours.CAUTION,
    Outcome.OUTSIDE: colours.FLAG,
}


class OwnPrice(NamedTuple):
    """The price of one of the user's trades, or of a mark in their book."""

    symbol: str
    second: float  # since the Unix epoch
    price: float
    name: str  # written before the price, such as "Yours" or "Book"


class _Interval(NamedTuple):
    name: str
    middle: float
    margin: float
    colour: str
    importance: float  # if there are too many to draw, the most important are kept


@plot_style()
def plot_gains(breakdown: Breakdown, simulated: bool) -> Plot | None:
    """Each group's mean gain with its interval. Groups that were dearer than the rest are red."""
    intervals = [
        _Interval(
            total.group or BLANK,
            total.gain_ticks,
            total.gain_ticks_high - total.gain_ticks,
            colours.FLAG if total.is_dearer else colours.FAIR,
            np.inf if total.is_dearer else total.face or total.trades,
        )
        for total in breakdown.totals
        if total.gain_ticks is not None and total.gain_ticks_high is not None
    ]
    if not intervals:
        return None
    figure, axes = chart(FULL_WIDTH, _height(intervals))
    _draw_intervals(axes, intervals, least_reach=0.1)
    axes.set_xlabel("Ticks against the fair price. Left of zero is a cost to you.")
    remark = _remark(intervals, "the largest")
    return save(figure, "gains.png", f"Gain by {breakdown.column}", remark, simulated=simulated)


@plot_style()
def plot_differences(book: CheckedBook, simulated: bool) -> Plot | None:
    """Each position's difference from the fair price with its interval, over the tolerance."""
    intervals = [
        _Interval(
            mark.symbol,
            row.difference_ticks,
            STANDARD_DEVIATIONS * mark.uncertainty_ticks,
            _OUTCOME_COLOURS[row.outcome],
            abs(row.difference_ticks),
        )
        for mark, row in book.rows
        if mark.symbol and row.difference_ticks is not None and mark.uncertainty_ticks is not None
    ]
    if not intervals:
        return None
    figure, axes = chart(FULL_WIDTH, _height(intervals))
    axes.axvspan(-book.tolerance, book.tolerance, color=colours.THRESHOLD, linewidth=0, zorder=0)
    _draw_intervals(axes, intervals, least_reach=max(1.25 * book.tolerance, 0.1))
    axes.set_xlabel("The book's price less the fair price, in ticks. The tolerance is shaded.")
    remark = _remark(intervals, "the furthest")
    return save(figure, "differences.png", "Difference by symbol", remark, simulated=simulated)


def plot_exception(own: OwnPrice, model: DayModel, number: int, simulated: bool) -> Plot:
    """A close-up of one of the user's prices, among the prints that it was judged against."""
    prints = model.days[-1][model.days[-1].symbols == own.symbol]
    fair = model.curves_by_symbol(close_up_seconds(prints, own.second))[own.symbol]
    return plot_own_price(own, prints, fair, number, simulated)


def _height(intervals: Sequence[_Interval]) -> float:
    return 0.8 + 0.2 * min(len(intervals), _MOST_ROWS)


def _remark(intervals: Sequence[_Interval], chosen: str) -> str:
    part = f"{chosen} {_MOST_ROWS} of {len(intervals):,}, " if len(intervals) > _MOST_ROWS else ""
    return f"{part}with 95% intervals"


def _draw_intervals(axes: Axes, intervals: Sequence[_Interval], least_reach: float) -> None:
    """Draws each interval on its own row. A value beyond the scale is an arrowhead at the edge."""
    ranked = sorted(range(len(intervals)), key=lambda at: -intervals[at].importance)
    shown = [intervals[at] for at in sorted(ranked[:_MOST_ROWS])]
    furthest = max(abs(each.middle) + each.margin for each in shown)
    reach = max(min(furthest, _WIDEST_TICKS), least_reach)
    for row, (_, middle, margin, colour, _) in enumerate(shown):
        axes.plot([middle - margin, middle + margin], [row, row], color=colour, linewidth=1.4)
        marker = "o" if abs(middle) <= reach else ">" if middle > 0 else "<"
        axes.plot(np.clip(middle, -reach, reach), row, marker, color=colour, markersize=4.5)
    axes.grid(axis="x")
    axes.axvline(0, color=colours.MUTED, linewidth=0.7, zorder=1)
    axes.set_yticks(range(len(shown)), [plain_text(each.name, 32) for each in shown])
    axes.tick_params(axis="y", pad=4, labelcolor=colours.INK)
    axes.set_xlim(-1.03 * reach, 1.03 * reach)
    axes.set_ylim(len(shown) - 0.4, -0.6)


def close_up_seconds(prints: Prints, second: float) -> Floats:
    """The moments at which a close-up of `second` needs the fair price, in order.

    `prints` are the symbol's on that day, in time order. There may be none.
    """
    reach = close_up_reach(prints, second, second)
    even = np.linspace(second - reach, second + reach, _EVEN_STEPS + 1)
    traded = prints.between(even[0], even[-1]).seconds
    return np.unique(np.concatenate([even, traded, [second]]))


@plot_style()
def plot_own_price(
    own: OwnPrice, prints: Prints, fair: Curve, number: int, simulated: bool
) -> Plot:
    """The user's price as a red square, with the symbol's prints, fair price and band around it.

    `fair` is given at the `close_up_seconds` of the same prints, and sets the span of the plot.
    """
    figure, (axes,) = time_panels(HALF_WIDTH, {"Price": 1.7})
    span = fair.seconds[0], fair.seconds[-1]
    nearby = prints.between(*span)
    # The scale makes room for the user's price as it does for a flagged print.
    as_a_flag = Prints.of(1, rows=[0], prices=[own.price], flagged=[True])
    time_axis([axes], span, most_lines=7)
    price_axis(axes, price_limits(Prints.joined([nearby, as_a_flag]), fair, reach_ticks=24))
    draw_curve(axes, fair)
    draw_trades(axes, nearby, nearby.prices, size=1.3)

    fair_price = np.interp(own.second, fair.seconds, fair.price)
    shown, foot = pinned(axes, np.array([own.price, fair_price]))
    marker = "s" if shown == own.price else "^" if shown < own.price else "v"
    axes.plot([own.second] * 2, [foot, shown], color=colours.FLAG, linewidth=0.6)
    axes.plot(own.second, foot, "o", markersize=2.5, color=colours.FAIR, zorder=6)
    axes.plot(
        own.second, shown, marker, ms=6.5, color=colours.FLAG, mec=colours.WHITE, mew=0.4, zorder=7
    )
    text = f"{plain_text(own.name)} {in_32nds(own.price)}"
    label = Label(text, own.second, shown, upward=not own.price < fair_price)
    place_labels(axes, [label], np.column_stack([nearby.seconds, nearby.prices]), most=1)
    day = trading_day(datetime.fromtimestamp(own.second, UTC))
    return save(figure, f"exception-{number}.png", own.symbol, f"{day}", simulated=simulated)
