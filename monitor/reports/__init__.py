"""The reports, listings and explanations that people read. None of them changes a score.

- `daily` is the end-of-day report. `period` and `period_page` are that of a week or a month.
- `listing`, `history` and `explanation` answer the commands `anomalies`, `reviews` and `explain`.
  `lookup` finds the trade or episode that an id names, and `terminal` lays out the text.
- `checking` is `verify` and `marks`, which check the user's own trades and marks.

They share these parts:

- `flags` groups a day's flags into episodes.
- `evidence` says what the prints around a trade show, without using the model.
- `fitted` rebuilds the model behind the stored scores, and `lead_coupons` names the liquid
  coupons that a thin one was judged against.
- `health` checks that a day's trades all arrived and were scored.
- `pages`, `templates` and `plots` make the pages that are saved to disk, and `sheet` makes the
  CSV files of flags. `publishing` puts a report in the folder of reports, and updates its index.
"""

from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from sqlalchemy import Engine

from monitor.errors import InputError
from monitor.store.engines import reading
from monitor.store.queries.selection import check_days

if TYPE_CHECKING:
    from monitor.config import Config

YEARS = range(1900, 2200)  # any other year is a typing error, and could overflow a date
_LONGEST_PERIOD = timedelta(days=366)


def write_report(
    engine: Engine, config: "Config", day: date, folder: Path, *, now: datetime | None = None
) -> Path:
    """Writes a day's report into `folder`/DAY, and returns the path of its page.

    `now` decides whether the day is still open. Raises MonitorError if the files cannot be
    written; an earlier report of the day is then left as it was.
    """
    _check_year(day)
    from monitor.reports.publishing import publish

    return publish(report_files(engine, config, day, now or datetime.now(UTC)), day, folder)


def report_files(engine: Engine, config: "Config", day: date, now: datetime) -> dict[str, bytes]:
    """The contents of each of the report's files, by its name."""
    # Imported here, so that the queries in this package start without numpy and matplotlib.
    from monitor.reports.daily.day import read_day
    from monitor.reports.daily.page import day_files

    with reading(engine) as connection:
        facts = read_day(connection, config, day, now)
    return day_files(facts, config.reports)


def write_period_report(
    engine: Engine,
    config: "Config",
    first: date,
    last: date,
    folder: Path,
    *,
    now: datetime | None = None,
) -> Path:
    """As `write_report`, for the days from `first` to `last`, into `folder`/FIRST_LAST."""
    from monitor.reports.publishing import publish

    files = period_report_files(engine, config, first, last, now or datetime.now(UTC))
    return publish(files, f"{first}_{last}", folder)


def period_report_files(
    engine: Engine, config: "Config", first: date, last: date, now: datetime
) -> dict[str, bytes]:
    """The contents of each file of a week's or a month's report, by its name."""
    _check_year(first)
    _check_year(last)
    check_days(first, last)
    if last - first > _LONGEST_PERIOD:
        raise InputError(f"a report covers at most a year, and {first} to {last} is longer")
    from monitor.reports.history import read_history
    from monitor.reports.period import read_period
    from monitor.reports.period_page import period_files

    with reading(engine) as connection:
        period = read_period(connection, config, first, last, now)
        dates = [day.date for day in period.days]
        reviews = read_history(connection, dates[0], dates[-1]) if dates else []
    return period_files(period, reviews)


def _check_year(day: date) -> None:
    if day.year not in YEARS:
        raise InputError(f"there can be no report for {day}; is the year mistyped?")
