"""The report's three pictures: the whole day, a coupon's day, and a close-up of an episode."""

from itertools import islice

import numpy as np
from matplotlib.axes import Axes

from monitor.market.instruments import parse_terms
from monitor.market.prices import TICK
from monitor.market.wording import figure, in_32nds
from monitor.reports.daily.day import Day
from monitor.reports.daily.plots.canvas import LABEL_SIZE, Canvas, Plot, Scale
from monitor.reports.daily.plots.colours import FLAG, MUTED, OTHER_COUPONS, RULE, THRESHOLD
from monitor.reports.daily.plots.drawing import (
    draw_curve,
    draw_episodes,
    draw_gaps,
    draw_trades,
    number_episodes,
)
from monitor.reports.daily.plots.lettering import POINT, START, outline, stamp, width
from monitor.reports.daily.plots.scales import (
    Limits,
    price_scale,
    tick_reach,
    tick_scale,
    time_scale,
)
from monitor.reports.daily.stacks import Coupon, Stack
from monitor.reports.evidence import levels
from monitor.reports.flags import Episode
from monitor.scoring.window import Floats
from monitor.text import counted, file_stem, printable, shortened

_MOST_NUMBERS_IN_OVERVIEW, _MOST_NUMBERS = 10, 60
_BIN_SECONDS = 900
_WEIGHTS = Scale((-0.15, 1.15), {0: "0", 1: "1"})
_KEY_SIZE = 6.5
_MOMENTS_SHOWN = 12
_LEAST_REACH_SECONDS, _MOST_REACH_SECONDS = 180, 3600


def plot_overview(day: Day) -> Plot:
    """Every trade's distance from fair, and the pace of the tape."""
    canvas = Canvas(10, {"Ticks rich or cheap": 1.45, "Trades": 0.4}, simulated=day.simulated)
    residuals, pace = canvas.panels
    time = time_scale(day.plotted_hours(), most_labels=13)
    start, end = time.limits
    edges = _BIN_SECONDS * np.arange(start // _BIN_SECONDS, end // _BIN_SECONDS + 2)
    counts, _ = np.histogram(day.health.seconds, edges)
    busiest = int(counts.max())
    parts = [
        np.column_stack([own.seconds, own.ticks, own.flagged])[own.judged]
        for own in (coupon.prints for coupon in day.coupons)
    ]
    seconds, ticks, flagged = np.concatenate(parts).T
    scale = tick_scale(1.1 * tick_reach(ticks, widest=16), most_labels=7)
    canvas.begin(time, [scale, Scale((0, 1.1 * busiest), {0: "0", busiest: f"{busiest:,}"})])
    for axes in canvas.panels:
        draw_gaps(axes, day.health.gaps)
    for coupon in day.coupons:
        judged = coupon.prints[coupon.prints.judged]
        draw_trades(residuals, judged, judged.ticks, size=0.9)
    number_episodes(
        residuals,
        [(episode, episode.trade, episode.ticks) for episode in day.episodes],
        np.column_stack([seconds, ticks])[flagged == 0],
        written=lambda ticks: figure(ticks, "+"),
        most=_MOST_NUMBERS_IN_OVERVIEW,
    )
    pace.stairs(counts, edges, fill=True, color=RULE)
    return canvas.finish(
        "overview.png",
        "Every trade against its fair price, and trades per quarter hour",
        f"{day.date} · New York time",
    )


def plot_coupons(day: Day) -> dict[str, Plot]:
    """For each symbol, prices above residuals and weights, all on the same time axis."""
    canvas = Canvas(10, {"Price": 1.8, "Ticks": 0.62, "Weight": 0.32}, simulated=day.simulated)
    prices, residuals, weights = canvas.panels
    time = time_scale(day.plotted_hours(), most_labels=13)
    plots = {}
    for coupon in day.coupons:
        judged = coupon.prints[coupon.prints.judged]
        ticks = tick_scale(tick_reach(judged.ticks, widest=5), most_labels=4)
        canvas.begin(time, [price_scale(coupon, reach_ticks=12), ticks, _WEIGHTS])
        draw_gaps(prices, day.health.gaps)
        numbered = _draw_prices(prices, coupon, dot_size=1)
        seconds, reach = _thinned(coupon.thresholds, round(residuals.bbox.width)).T
        residuals.fill_between(seconds, -reach, reach, step="mid", color=THRESHOLD, lw=0)
        draw_trades(residuals, judged, judged.ticks, size=0.8)
        draw_trades(weights, judged, judged.weights, size=0.8)
        remark = f"{counted(len(coupon.prints), 'trade')} · {day.date} · New York time"
        if numbered < len(coupon.episodes):
            remark = f"{numbered} of {len(coupon.episodes):,} episodes numbered · {remark}"
        file_name = f"coupon-{file_stem(coupon.symbol)}.png"
        plots[coupon.symbol] = canvas.finish(file_name, coupon.symbol, remark)
    return plots


def plot_close_ups(day: Day, most: int) -> list[tuple[Episode, Plot]]:
    """The worst episodes above what the other coupons did, but for those already shown."""
    canvas = Canvas(4.8, {"Price": 1.3, "Others, ticks": 0.85}, simulated=day.simulated)
    own, others = canvas.panels
    homes = {coupon.symbol: (stack, coupon) for stack in day.stacks for coupon in stack.coupons}
    plots: list[tuple[Episode, Plot]] = []
    shown: set[int] = set()  # rows
    unseen = (e for e in day.episodes if not shown.issuperset(trade.id for trade in e.prints))
    for episode in islice(unseen, most):
        stack, coupon = homes[episode.trade.symbol]
        span = _span_around(episode, coupon, stack)
        nearby = coupon.during(*span)
        # In a picture of hours, another episode is too small to be read.
        if span[1] - span[0] <= 2.5 * _MOST_REACH_SECONDS:
            shown.update(nearby.prints.rows[nearby.prints.flagged].tolist())
        start = episode.start.timestamp()
        moves = {other.symbol: _path(other, start) for other in _neighbours(stack, coupon, span)}
        prices = price_scale(nearby, reach_ticks=24)
        # No finer than the panel above, or a ripple there would look as large as the flag.
        same_scale = np.ptp(prices.limits) / TICK / 2 * others.bbox.height / own.bbox.height
        reach = tick_reach(np.concatenate([[], *(ticks for _, ticks in moves.values())]), widest=24)
        ticks = tick_scale(max(1.25 * reach, same_scale), most_labels=5)
        canvas.begin(time_scale(span, most_labels=7), [prices, ticks])
        _draw_prices(own, nearby, dot_size=1.3)
        _draw_others(others, moves, {start, episode.end.timestamp()})
        name = f"flag-{episode.number}.png"
        plots.append((episode, canvas.finish(name, coupon.symbol, f"{day.date}")))
    return plots


def _draw_prices(axes: Axes, coupon: Coupon, dot_size: float) -> int:
    """Returns how many of the episodes had room for their number."""
    prints = coupon.prints
    if coupon.curve:
        draw_curve(axes, coupon.curve)
    draw_episodes(axes, coupon)
    draw_trades(axes, prints, prints.prices, dot_size)
    return number_episodes(
        axes,
        [(episode, trade, trade.price) for episode, trade in coupon.leading_prints()],
        np.column_stack([prints.seconds, prints.prices])[prints.ordinary],
        written=in_32nds,
        most=_MOST_NUMBERS,
    )


def _thinned(rows: Floats, pixels: int) -> Floats:
    """A filled shape costs memory for each corner, however many share a pixel."""
    return rows[:: len(rows) // (4 * pixels) + 1]


def _span_around(episode: Episode, coupon: Coupon, stack: Stack) -> Limits:
    """The episode, and the coupon's nearest ordinary prints however thinly it trades."""
    start, end = episode.start.timestamp(), episode.end.timestamp()
    moments = levels(coupon.prints)[0]
    distances = np.maximum(start - moments, moments - end)
    nearest = np.sort(distances[distances >= 0])[:_MOMENTS_SHOWN]
    reach = 1.1 * nearest[-1] if len(nearest) else _MOST_REACH_SECONDS
    reach = min(max(reach, _LEAST_REACH_SECONDS), _MOST_REACH_SECONDS)
    first = min(other.prints.seconds[0] for other in stack.coupons) - reach / 8
    last = max(other.prints.seconds[-1] for other in stack.coupons) + reach / 8
    return max(start - reach, first), min(end + reach, last)


def _neighbours(stack: Stack, coupon: Coupon, span: Limits) -> list[Coupon]:
    """The nearest coupons that have ordinary prints in the span."""
    place = {other.symbol: position for position, other in enumerate(stack.coupons)}
    others = [other.during(*span) for other in stack.coupons if other is not coupon]
    active = [other for other in others if other.prints.ordinary.any()]
    active.sort(key=lambda other: abs(place[other.symbol] - place[coupon.symbol]))
    return sorted(active[: len(OTHER_COUPONS)], key=lambda other: place[other.symbol])


def _path(coupon: Coupon, moment: float) -> tuple[Floats, Floats]:
    """The times of the coupon's ordinary prints, and their ticks from its last before `moment`."""
    seconds, prices = levels(coupon.prints)
    return seconds, (prices - prices[max(0, int(np.searchsorted(seconds, moment)) - 1)]) / TICK


def _draw_others(axes: Axes, moves: dict[str, tuple[Floats, Floats]], ends: set[float]) -> None:
    for moment in ends:
        axes.axvline(moment, ymax=0.86, color=FLAG, lw=0.6, linestyle=(0, (3, 2)))
    left, top = axes.bbox.x0 + 2 * POINT, axes.bbox.y1 - 4 * POINT
    if not moves:
        stamp(axes, [outline("No other coupon traded", LABEL_SIZE, START)], [(left, top)], MUTED)
    for (symbol, path), colour in zip(moves.items(), OTHER_COUPONS, strict=False):
        is_sparse = len(path[0]) < axes.bbox.width / 6
        axes.plot(*path, ".-" if is_sparse else "-", color=colour, lw=0.7, ms=3)
        name = _name(symbol)
        stamp(axes, [outline(name, _KEY_SIZE, START, bold=True)], [(left, top)], colour)
        left += width(name, _KEY_SIZE, bold=True) + 9 * POINT


def _name(symbol: str) -> str:
    terms = parse_terms(symbol)
    if terms and terms.coupon:
        return f"{terms.ticker} {terms.coupon:g}"
    return shortened(printable(symbol), 12)
