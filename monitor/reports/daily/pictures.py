"""The report's three pictures: the whole day, a coupon's day, and a close-up of an episode."""

import gc
from calendar import month_abbr
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from monitor.market.instruments import parse_terms
from monitor.market.off_market import Leg
from monitor.market.prices import TICK
from monitor.market.wording import figure as in_figures
from monitor.market.wording import in_32nds, traded_drop
from monitor.reports.daily.coupons import Coupon, Stack
from monitor.reports.daily.day import Day
from monitor.reports.evidence import levels
from monitor.reports.flags import Episode
from monitor.reports.plots.colours import BAND, FLAG, GAP, MUTED, OTHER_COUPONS, RULE, THRESHOLD
from monitor.reports.plots.drawing import BAND_DEVIATIONS, CROWD, draw_curve, draw_trades, pinned
from monitor.reports.plots.figures import (
    FULL_WIDTH,
    HALF_WIDTH,
    Plot,
    plain_text,
    plot_style,
    save,
    time_panels,
)
from monitor.reports.plots.labels import Label, place_labels
from monitor.reports.plots.scales import (
    MOST_REACH_SECONDS,
    Limits,
    close_up_reach,
    price_axis,
    price_limits,
    tick_axis,
    tick_reach,
    time_axis,
)
from monitor.scoring.window import Floats
from monitor.store.queries.trades import StoredTrade
from monitor.text import counted, file_stem

_MOST_NUMBERS_IN_OVERVIEW = 10
_MOST_NUMBERS_IN_A_COUPON = 60
_BIN_SECONDS = 900
_FEW_PRINTS = 100  # a coupon with no more than this has room for larger dots


@plot_style()
def plot_overview(day: Day) -> Plot:
    """Every trade's distance from its fair price, above the number of trades a quarter hour."""
    figure, panels = time_panels(FULL_WIDTH, {"Ticks rich or cheap": 1.45, "Trades": 0.4})
    residuals, pace = panels
    start, end = day.plotted_hours()
    time_axis(panels, (start, end), most_lines=13)
    for axes in panels:
        _shade_gaps(axes, day)

    judged = [coupon.prints[coupon.prints.judged] for coupon in day.coupons]
    reach = tick_reach(np.concatenate([prints.ticks for prints in judged]), widest=16)
    tick_axis(residuals, 1.1 * reach, most_labels=8)
    for prints in judged:
        draw_trades(residuals, prints, prints.ticks, size=0.9)
    _number_episodes(
        residuals,
        [(episode, episode.trade, episode.ticks) for episode in day.episodes],
        np.concatenate([np.column_stack([own.seconds, own.ticks])[~own.flagged] for own in judged]),
        written=_signed,
        most=_MOST_NUMBERS_IN_OVERVIEW,
    )

    edges = _BIN_SECONDS * np.arange(start // _BIN_SECONDS, end // _BIN_SECONDS + 2)
    counts, _ = np.histogram(day.health.seconds, edges)
    pace.stairs(counts, edges, fill=True, color=RULE)
    pace.set_yticks([0, counts.max()], ["0", f"{counts.max():,}"])
    pace.set_ylim(0, 1.1 * counts.max())
    title = "Every trade against its fair price, and trades per quarter hour"
    remark = f"{day.date} · New York time"
    return save(figure, "overview.png", title, remark, simulated=day.simulated)


@plot_style()
def plot_coupons(day: Day) -> dict[str, Plot]:
    """A plot for each symbol, by its name."""
    plots = {}
    for coupon in day.coupons:
        plots[coupon.symbol] = _plot_coupon(day, coupon)
        # A figure refers to itself, so it keeps its megabytes of pixels until it is collected.
        gc.collect(generation=0)
    return plots


@plot_style()
def plot_close_ups(day: Day, most: int) -> list[tuple[Episode, Plot]]:
    """Close-ups of the largest episodes, skipping any that an earlier close-up shows in full."""
    by_symbol = {coupon.symbol: (stack, coupon) for stack in day.stacks for coupon in stack.coupons}
    plots: list[tuple[Episode, Plot]] = []
    shown: set[int] = set()  # the `trades.id` of each flag in a close-up so far
    for episode in day.episodes:
        if len(plots) == most:
            break
        if shown.issuperset(trade.id for trade in episode.prints):
            continue
        stack, coupon = by_symbol[episode.trade.symbol]
        if episode.roll:
            rolls = [e for e in coupon.episodes if e.roll and e.trade.symbol == coupon.symbol]
            shown.update(trade.id for roll in rolls for trade in roll.prints)
            plots.append((episode, _plot_rolls(day, episode, rolls, coupon)))
            continue
        span = _span_around(episode, coupon, day)
        nearby = coupon.during(*span)
        # In a picture of several hours, another episode is too small to count as shown.
        if span[1] - span[0] <= 2.5 * MOST_REACH_SECONDS:
            shown.update(nearby.prints.rows[nearby.prints.flagged].tolist())
        involved = [by_symbol[symbol][1] for symbol in episode.symbols]
        others = _other_coupons(coupon, involved, stack, span)
        plots.append((episode, _plot_close_up(day, episode, nearby, others, span)))
    return plots


def _plot_coupon(day: Day, coupon: Coupon) -> Plot:
    """Prices above residuals and weights, all on the same time axis."""
    figure, panels = time_panels(FULL_WIDTH, {"Price": 1.8, "Ticks": 0.62, "Weight": 0.32})
    prices, residuals, weights = panels
    time_axis(panels, day.plotted_hours(), most_lines=13, label_every=2)
    _shade_gaps(prices, day)
    size = 1.4 if len(coupon.prints) <= _FEW_PRINTS else 1
    numbered = _draw_prices(prices, coupon, reach_ticks=12, dot_size=size)

    judged = coupon.prints[coupon.prints.judged]
    tick_axis(residuals, tick_reach(judged.ticks, widest=5), most_labels=4)
    _shade_thresholds(residuals, coupon)
    draw_trades(residuals, judged, judged.ticks, size=0.8 * size)
    _write_ticks_beyond_the_scale(residuals, coupon)
    weights.set(ylim=(-0.15, 1.15), yticks=[0, 1])
    draw_trades(weights, judged, judged.weights, size=0.8 * size)

    remark = f"{counted(len(coupon.prints), 'trade')} · {day.date} · New York time"
    if numbered < len(coupon.episodes):
        remark = f"{numbered} of {len(coupon.episodes):,} episodes numbered · {remark}"
    file_name = f"coupon-{file_stem(coupon.symbol)}.png"
    return save(figure, file_name, coupon.symbol, remark, simulated=day.simulated)


def _plot_close_up(
    day: Day, episode: Episode, coupon: Coupon, others: Sequence[Coupon], span: Limits
) -> Plot:
    """The coupon's prices around the episode, above how the other coupons moved meanwhile."""
    figure, (above, below) = time_panels(HALF_WIDTH, {"Price": 1.3, "Others, ticks": 0.85})
    time_axis([above, below], span, most_lines=7)
    _draw_prices(above, coupon, reach_ticks=24, dot_size=1.3)
    _draw_lead(above, coupon, span)
    # If the lower panel had a finer scale than the upper, a ripple would look as large as the flag.
    least_reach = np.ptp(above.get_ylim()) / TICK / 2 * below.bbox.height / above.bbox.height
    _draw_others(below, episode, others, least_reach)
    file_name = f"flag-{episode.number}.png"
    return save(figure, file_name, coupon.symbol, f"{day.date}", simulated=day.simulated)


def _plot_rolls(day: Day, episode: Episode, flagged: Sequence[Episode], back_month: Coupon) -> Plot:
    """The drop of each of the day's rolls into this month, beside its fair drop.

    `flagged` are all the episodes among those rolls, including the close-up's own `episode`.
    """
    figure, (axes,) = time_panels(HALF_WIDTH, {"Drop, ticks": 2.27})  # as tall as other close-ups
    time_axis([axes], day.plotted_hours(), most_lines=7)
    rolls = back_month.prints.legs(Leg.BACK)
    drops, fair = rolls.roll_drops / TICK, rolls.fair_drops / TICK
    middle = (episode.trade.fair_drop or 0) / TICK
    near = drops[np.abs(drops - middle) <= 24]
    low, high = near.min(initial=middle - 1), near.max(initial=middle + 1)
    axes.set_ylim(low - 0.2 * (high - low), high + 0.2 * (high - low))
    band = BAND_DEVIATIONS * rolls.fair_sds / TICK
    bars = axes.errorbar(rolls.seconds, fair, band, fmt="_", ms=6, ecolor=BAND, elinewidth=6)
    axes.legend([bars], ["fair drop"], loc="lower right")
    # Every leg has special conditions, but here the legs are the ordinary prints.
    draw_trades(axes, replace(rolls, special=np.zeros_like(rolls.special)), drops, size=1.3)
    leaders = [(each, each.trade, (each.trade.roll_drop or 0) / TICK) for each in flagged]
    dots = np.column_stack([rolls.seconds, drops])[~rolls.flagged]
    _number_episodes(axes, leaders, dots, written=traded_drop, most=_MOST_NUMBERS_IN_A_COUPON)
    file_name = f"flag-{episode.number}.png"
    return save(figure, file_name, episode.title, f"{day.date}", simulated=day.simulated)


def _draw_lead(axes: Axes, coupon: Coupon, span: Limits) -> None:
    """Behind a thin coupon's prints, draws those of the liquid coupon it was judged against."""
    if lead := coupon.lead_prints(*span):
        symbol, seconds, prices = lead
        dots = axes.plot(seconds, prices, "o", ms=1.9, mew=0, color=MUTED, alpha=0.55, zorder=2.5)
        axes.legend(dots, [f"{plain_text(symbol)}, scaled and shifted"], markerscale=1.5)


def _signed(ticks: float) -> str:
    return in_figures(ticks, "+")


def _write_ticks_beyond_the_scale(axes: Axes, coupon: Coupon) -> None:
    """Gives the figure of each episode that is too far from fair for a panel of ticks."""
    labels = []
    for _, trade in coupon.prints_to_number():
        ticks = trade.ticks or 0
        if abs(ticks) > axes.get_ylim()[1]:
            (edge,) = pinned(axes, np.array([ticks]))
            labels.append(Label(_signed(ticks), trade.executed_at.timestamp(), edge, ticks > 0))
    if labels:
        place_labels(axes, labels, np.empty((0, 2)), _MOST_NUMBERS_IN_OVERVIEW)


def _shade_thresholds(axes: Axes, coupon: Coupon) -> None:
    """Shades the distances that are too small for a flag, as far as the coupon has prints."""
    thresholds = coupon.thresholds
    if not len(thresholds):
        return
    # Matplotlib needs memory for each corner of a filled shape, so keep at most four per pixel.
    every = len(thresholds) // round(4 * axes.bbox.width) + 1
    seconds, ticks = thresholds[::every].T
    first, last = coupon.prints.seconds[[0, -1]]
    seconds, ticks = np.concatenate([[first], seconds, [last]]), np.pad(ticks, 1, "edge")
    axes.fill_between(seconds, -ticks, ticks, step="mid", color=THRESHOLD, lw=0, antialiased=False)


def _shade_gaps(axes: Axes, day: Day) -> None:
    for gap in day.health.gaps:
        axes.axvspan(gap.start.timestamp(), gap.end.timestamp(), color=GAP, lw=0, zorder=0)


def _span_around(episode: Episode, coupon: Coupon, day: Day) -> Limits:
    """The times that a close-up covers: the episode, and the coupon's nearest prints around it.

    It runs only a little past the day's first and last trades, as there is nothing to see there.
    """
    start, end = episode.start.timestamp(), episode.end.timestamp()
    reach = close_up_reach(coupon.prints, start, end)
    first, last = day.health.seconds[[0, -1]]
    return max(start - reach, first - reach / 8), min(end + reach, last + reach / 8)


def _other_coupons(
    coupon: Coupon, involved: Sequence[Coupon], stack: Stack, span: Limits
) -> list[Coupon]:
    """The coupons to show beneath `coupon`, cut to the span.

    Those `involved` in its episode come first, whatever their stack. The rest are the nearest in
    its own stack that have ordinary prints in the span.
    """
    position = {other.symbol: number for number, other in enumerate(stack.coupons)}
    nearest = sorted(stack.coupons, key=lambda c: abs(position[c.symbol] - position[coupon.symbol]))
    candidates = {other.symbol: other for other in [*involved, *nearest] if other is not coupon}
    chosen = [other.during(*span) for other in candidates.values()]
    flagged = {other.symbol for other in involved}
    chosen = [other for other in chosen if other.symbol in flagged or other.prints.ordinary.any()]
    return sorted(chosen[: len(OTHER_COUPONS)], key=lambda other: position.get(other.symbol, -1))


def _draw_others(
    axes: Axes, episode: Episode, others: Sequence[Coupon], least_reach: float
) -> None:
    """Each coupon's ticks from its level before the episode, and its prints in the episode."""
    start = episode.start.timestamp()
    for moment in {start, episode.end.timestamp()}:
        axes.axvline(moment, ymax=0.86, color=FLAG, lw=0.6, linestyle=(0, (3, 2)))
    in_episode = [trade.id for trade in episode.prints]
    lines, flags, distances = [], [], [np.empty(0)]
    for other, colour in zip(others, OTHER_COUPONS, strict=False):
        seconds, prices = levels(other.prints)
        own = other.prints[np.isin(other.prints.rows, in_episode)]
        base = _level_before(start, seconds, prices) if len(prices) else own.fair_prices[0]
        is_sparse = len(seconds) < axes.bbox.width / 6
        path, off = (prices - base) / TICK, (own.prices - base) / TICK
        lines += axes.plot(seconds, path, ".-" if is_sparse else "-", color=colour, lw=0.7, ms=3)
        flags.append((own.seconds, off, colour))
        distances += [path, off]
    reach = tick_reach(np.concatenate(distances), widest=24)
    tick_axis(axes, max(1.25 * reach, least_reach), most_labels=6)
    for seconds, off, colour in flags:
        axes.plot(seconds, pinned(axes, off), "o", ms=4.5, mfc=colour, mec=FLAG, mew=1, zorder=6)
    if lines:
        names = [_legend_name(other.symbol, episode.trade.symbol) for other in others]
        axes.legend(lines, names, loc="upper left", ncols=len(lines), labelcolor="linecolor")
    else:
        axes.text(0.01, 0.98, "No other coupon traded", va="top", transform=axes.transAxes)


def _level_before(moment: float, seconds: Floats, prices: Floats) -> float:
    """The median of the prices before `moment`, or the first price if none is earlier.

    The last price alone would not do. If news came a second before `moment`, a coupon that had
    already printed at the new level would seem to start far below the others.
    """
    earlier = prices[seconds < moment]
    return float(np.median(earlier) if len(earlier) else prices[0])


def _legend_name(symbol: str, subject: str) -> str:
    """A short name, with the settlement month only if the close-up's `subject` has another."""
    terms, own = parse_terms(symbol), parse_terms(subject)
    if not (terms and terms.coupon):
        return plain_text(symbol, 12)
    name = f"{terms.ticker} {terms.coupon:g}"
    if terms.month and not (own and own.month == terms.month):
        name += f" {month_abbr[terms.month]}"
    return name


def _draw_prices(axes: Axes, coupon: Coupon, *, reach_ticks: float, dot_size: float) -> int:
    """Draws a coupon's trades, fair price and episode numbers on a panel whose time axis is set.

    Returns how many of the episodes it found room to number.
    """
    prints = coupon.prints
    price_axis(axes, price_limits(prints, coupon.curve, reach_ticks))
    if coupon.curve:
        draw_curve(axes, coupon.curve)
    _draw_stems_and_threads(axes, coupon)
    draw_trades(axes, prints, prints.prices, dot_size)
    return _number_episodes(
        axes,
        [(episode, trade, trade.price) for episode, trade in coupon.prints_to_number()],
        np.column_stack([prints.seconds, prints.prices])[prints.ordinary],
        written=in_32nds,
        most=_MOST_NUMBERS_IN_A_COUPON,
    )


def _number_episodes(
    axes: Axes,
    leaders: Sequence[tuple[Episode, StoredTrade, float]],
    dots: Floats,
    *,
    written: Callable[[float], str],
    most: int,
) -> int:
    """Writes the numbers of up to `most` episodes, and returns how many it had room for.

    `leaders` gives each episode with the print to label and that print's value on this panel.
    A value that is beyond the scale is `written` after the number, as in "3: 110-08".
    """
    if not leaders:
        return 0
    heights = pinned(axes, np.array([value for *_, value in leaders]))
    labels = []
    for (episode, trade, value), shown in zip(leaders, heights, strict=True):
        text = f"{episode.number} roll" if episode.roll else f"{episode.number}"
        if value != shown:
            text += f": {written(value)}"
        labels.append(Label(text, trade.executed_at.timestamp(), shown, (trade.ticks or 0) > 0))
    return place_labels(axes, labels, dots, most)


def _draw_stems_and_threads(axes: Axes, coupon: Coupon) -> None:
    """Draws a stem from each flag to its fair price, and a dotted line through each episode."""
    flags = coupon.prints[coupon.prints.flagged]
    if not len(flags):
        return
    fair, own = (
        np.column_stack([flags.seconds, pinned(axes, prices)])
        for prices in (flags.fair_prices, flags.prices)
    )
    # A roll's leg gets no stem, as its fair price comes from the other leg and is not on the curve.
    stems = list(np.stack([fair, own], axis=1)[~flags.paired])
    threads = [
        own[np.isin(flags.rows, [trade.id for trade in episode.prints])]
        for episode in coupon.episodes
        if episode.start < episode.end and len(episode.prints) <= CROWD
    ]
    for lines, style, alpha in ((stems, "solid", 0.45), (threads, "dotted", 1)):
        drawn = LineCollection(lines, colors=FLAG, linewidths=0.6, linestyles=style, alpha=alpha)
        axes.add_collection(drawn, autolim=False)
