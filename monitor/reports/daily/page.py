"""Makes the files of a day's report: the page, its plots, its CSV files and its summary."""

from monitor.config.operation import ReportSettings
from monitor.reports.daily.day import Day
from monitor.reports.daily.headline import headline
from monitor.reports.daily.pictures import plot_close_ups, plot_coupons, plot_overview
from monitor.reports.pages import PAGE, render
from monitor.reports.publishing import SUMMARY, Summary
from monitor.reports.sheet import flag_sheets


def day_files(day: Day, settings: ReportSettings) -> dict[str, bytes]:
    """The contents of each file, by its name."""
    overview = [plot_overview(day)] if day.judged else []
    panels = plot_coupons(day) if day.standing else {}
    drawn = [pair for each in day.covered for pair in plot_close_ups(each, settings.close_ups)]
    close_ups = sorted(drawn, key=lambda pair: pair[0].number)[: settings.close_ups]
    top = headline(day)
    summary = Summary(
        date=day.date,
        outcome=top.outcome,
        headline=top.title,
        caveats=top.caveats,
        trades=sum(each.trades for each in day.covered),
        flagged=len(day.flagged),
        unscored=sum(each.unscored for each in day.covered),
        simulated=day.simulated,
        episodes=len(day.all_episodes),
        cleared=sum(len(group.prints) for group in day.all_cleared),
    )
    plots = [*overview, *panels.values(), *(plot for _, plot in close_ups)]
    return {plot.file_name: plot.png for plot in plots} | {
        **flag_sheets(day.all_episodes, day.all_cleared, day.simulated),
        SUMMARY: summary.model_dump_json(indent=2, exclude_none=True).encode() + b"\n",
        PAGE: render(
            "day/day.html",
            simulated=day.simulated,
            day=day,
            headline=top,
            overview=overview,
            panels=panels,
            close_ups=close_ups,
        ),
    }
