"""Makes the files of a week's or a month's report: the page, its plots, and its CSV files."""

from collections.abc import Callable, Sequence
from datetime import date

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, MaxNLocator

from monitor.market.wording import dollars, long_day
from monitor.reports.flags import NOT_REVIEWED, count_of_flags
from monitor.reports.history import REVIEW_COLUMNS, PastReview
from monitor.reports.pages import PAGE, render, spreadsheet
from monitor.reports.period import FATES, Period, Totals
from monitor.reports.plots import colours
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
from monitor.reports.publishing import SUMMARY, Outcome, Summary
from monitor.reports.sheet import flag_sheets
from monitor.store.queries.reviews import CONFIRMED, DISMISSED, FOLLOW_UP
from monitor.text import counted

_MOST_BARS = 10
_MOST_DAY_LABELS = 16
_OTHER = "other verdicts"
_DECISION_COLOURS = {
    CONFIRMED: colours.FLAG,
    FOLLOW_UP: colours.CAUTION,
    NOT_REVIEWED: colours.FAIR,
    _OTHER: colours.SPECIAL,
    DISMISSED: colours.RULE,
}


def period_files(period: Period, reviews: Sequence[PastReview]) -> dict[str, bytes]:
    """The contents of each file, by its name."""
    summary = _summary(period)
    plots = {}
    if period.episodes:
        plots = {
            "days": _plot_days(period),
            "stacks": _plot_shares(period, period.by_stack, "stack"),
            "patterns": _plot_shares(period, period.by_pattern, "pattern"),
        }
    page = render(
        "period.html",
        simulated=period.simulated,
        period=period,
        summary=summary,
        plots=plots,
        FATES=FATES,
    )
    review_rows = ([*review.row(), int(period.simulated)] for review in reviews)
    return {plot.file_name: plot.png for plot in plots.values()} | {
        **flag_sheets(period.episodes, period.cleared, period.simulated),
        "reviews.csv": spreadsheet((*REVIEW_COLUMNS, "simulated"), review_rows),
        SUMMARY: summary.model_dump_json(indent=2).encode() + b"\n",
        PAGE: page,
    }


def _summary(period: Period) -> Summary:
    totals, unscored = period.totals, sum(day.unscored for day in period.days)
    caveats = []
    if empty := [day.date for day in period.days if day.has_no_data]:
        caveats.append(f"No data for {_some_days(empty)}.")
    if troubled := [day.date for day in period.days if day.caveats and not day.has_no_data]:
        caveats.append(f"Problems or gaps on {_some_days(troubled)}.")
    if unscored:
        caveats.append(f"{counted(unscored, 'trade')} could not be scored.")
    if totals.flags:
        outcome, title = Outcome.FLAGGED, count_of_flags(totals.flags, totals.episodes)
    elif not period.trades:
        outcome = Outcome.NO_DATA if period.days else Outcome.CLOSED
        title = "No data: nothing was checked" if period.days else "The market has not been open"
    elif caveats:
        outcome, title = Outcome.INCOMPLETE, "No flag stands, but the check is incomplete"
    else:
        outcome, title = Outcome.CLEAN, "No flag stands"
    # These do not make the check incomplete, so they are added after the outcome is chosen.
    caveats += [
        f"Trades of {long_day(day)} are reported with the next trading day, after this period."
        for day in period.left_to_the_next
    ]
    return Summary(
        date=period.first,
        last_date=period.last,
        outcome=outcome,
        headline=title,
        caveats=caveats,
        trades=period.trades,
        flagged=totals.flags,
        unscored=unscored,
        simulated=period.simulated,
        episodes=totals.episodes,
        cleared=sum(len(group.prints) for group in period.cleared),
    )


def _some_days(days: Sequence[date]) -> str:
    return long_day(days[0]) if len(days) == 1 else counted(len(days), "day")


@plot_style()
def _plot_days(period: Period) -> Plot:
    """A bar of each day's flags, coloured by verdict, above a bar of its dollars off market."""
    has_sizes = period.totals.amounts is not None
    heights = {"Flags": 1.4, "Dollars": 1.1} if has_sizes else {"Flags": 1.4}
    figure, panels = time_panels(FULL_WIDTH, heights)
    places = np.arange(len(period.days))
    flags = {decision: np.zeros(len(places)) for decision in _DECISION_COLOURS}
    for place, day in enumerate(period.days):
        for episode in day.episodes:
            flags.get(episode.decision, flags[_OTHER])[place] += len(episode.prints)
    height = np.zeros(len(places))
    for decision, counts in flags.items():
        if counts.any():
            panels[0].bar(
                places, counts, 0.7, height, color=_DECISION_COLOURS[decision], label=decision
            )
            height = height + counts
    panels[0].set_ylim(0, 1.25 * height.max())  # with room for the legend
    panels[0].legend(loc="upper left", ncols=len(flags))
    _label(panels[0].yaxis, "{:,.0f}".format)
    if has_sizes:
        panels[1].bar(places, [day.totals.dollars for day in period.days], 0.7, color=colours.MUTED)
        _label(panels[1].yaxis, _short_dollars)
    labelled = places[:: len(places) // _MOST_DAY_LABELS + 1]
    names = [f"{period.days[place].date.day} {period.days[place].date:%b}" for place in labelled]
    for axes in panels:
        axes.set_xticks(labelled, names)
        axes.set_xlim(-0.6, len(places) - 0.4)
        for place in (place for place, day in enumerate(period.days) if day.has_no_data):
            axes.axvspan(place - 0.5, place + 0.5, color=colours.GAP, lw=0, zorder=0)
    remark = "shaded days have no data · " * any(day.has_no_data for day in period.days)
    return save(figure, "by-day.png", "By day", remark + _span(period), simulated=period.simulated)


@plot_style()
def _plot_shares(period: Period, totals: Sequence[Totals], kind: str) -> Plot:
    """A bar of dollars for each stack or pattern, or of flags if the trades have no sizes."""
    shown, has_sizes = totals[:_MOST_BARS], period.totals.amounts is not None
    most = min(max(len(period.by_stack), len(period.by_pattern)), _MOST_BARS)
    figure, axes = chart(HALF_WIDTH, 0.7 + 0.2 * most)  # so that the two plots are of one size
    values = [each.dollars if has_sizes else each.flags for each in shown]
    axes.barh(range(len(shown)), values, 0.7, color=colours.MUTED)
    axes.set_yticks(range(len(shown)), [f"{plain_text(each.name, 28)} " for each in shown])
    axes.set(ylim=(most - 0.5, -0.5), xlim=(0, 1.05 * max(values) or 1))
    axes.grid(axis="y", visible=False)
    axes.grid(axis="x")
    _label(axes.xaxis, _short_dollars if has_sizes else "{:,.0f}".format)
    title = f"{'Dollars' if has_sizes else 'Flags'} by {kind}"
    if len(totals) > len(shown):
        title += f": {len(shown)} of {len(totals)}"
    return save(figure, f"by-{kind}.png", title, _span(period), simulated=period.simulated)


def _label(axis: Axis, written: Callable[[float], str]) -> None:
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
    axis.set_major_formatter(FuncFormatter(lambda value, _: written(value)))


def _short_dollars(amount: float) -> str:
    if amount >= 1e6:
        return f"${amount / 1e6:g}MM"
    return f"${amount / 1e3:g}k" if amount >= 1e3 else dollars(amount)


def _span(period: Period) -> str:
    return f"{period.first} to {period.last}"
