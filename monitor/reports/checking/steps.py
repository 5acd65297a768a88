"""The steps of `verify` and `marks`, from the user's files to the result and its page.

The commands and the functions of `monitor.api` both call these. The arguments are the options of
the same names, which docs/verify.md describes.
"""

from collections.abc import Mapping, Sequence
from datetime import date, time
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from sqlalchemy import Connection

from monitor.config import Config
from monitor.reports.checking.blotter import Verification, check_blotter
from monitor.reports.checking.costs import Breakdown, break_down, grouping_column
from monitor.reports.checking.inputs import Table, open_blotter, open_book
from monitor.reports.checking.marks import Marker, moment_of
from monitor.reports.checking.positions import Valuation, value

if TYPE_CHECKING:
    from monitor.reports.checking.filing import Filing


class Verified(NamedTuple):
    result: Verification
    breakdown: Breakdown | None  # None without `by`
    page: Path | None  # None without `out`


class Marked(NamedTuple):
    result: Valuation
    page: Path | None  # None without `out`


def run_verify(
    connection: Connection,
    config: Config,
    blotters: Sequence[Table],
    *,
    by: str | None,
    their_side: bool,
    exclude: Sequence[Table],
    out: str | PathLike[str] | None,
    tz: str | None,
    symbol: str | None,
    date_order: str | None,
    skip_bad_rows: bool,
) -> Verified:
    config = config.overriding("files", date_order=date_order)
    options = {
        "by": by,
        "their-side": their_side,
        "tz": tz,
        "symbol": symbol,
        "date-order": date_order,
        "skip-bad-rows": skip_bad_rows,
    }
    filing = _filing_in(out, "verify", options)
    read = partial(
        open_blotter, settings=config.files, zone=tz, symbol=symbol, skip_bad_rows=skip_bad_rows
    )
    files, excluded = list(map(read, blotters)), list(map(read, exclude))
    column = None if by is None else grouping_column(files, by)
    result = check_blotter(connection, config, files, their_side=their_side, exclude=excluded)
    breakdown = None if column is None else break_down(result, column)
    page = filing.write_blotter(connection, config, result, breakdown) if filing else None
    return Verified(result, breakdown, page)


def run_marks(
    connection: Connection,
    config: Config,
    *,
    day: date | None,
    at: time | str | None,
    symbols: Sequence[str],
    book: Table | None,
    tolerance: float | None,
    exclude: Sequence[Table],
    out: str | PathLike[str] | None,
    tz: str | None,
    date_order: str | None,
    skip_bad_rows: bool,
) -> Marked:
    config = config.overriding("files", date_order=date_order)
    options = {
        "symbol": symbols,
        "tz": tz,
        "date-order": date_order,
        "skip-bad-rows": skip_bad_rows,
    }
    filing = _filing_in(out, "marks", options)
    excluded = [
        open_blotter(table, config.files, zone=tz, skip_bad_rows=skip_bad_rows) for table in exclude
    ]
    marker = Marker(connection, config, moment_of(connection, day, at), excluded)
    positions = None
    if book is not None:
        positions = open_book(book, config.files, marker.day, skip_bad_rows=skip_bad_rows)
    result = value(marker, symbols, positions, tolerance)
    page = filing.write_marks(connection, config, result) if filing else None
    return Marked(result, page)


def _filing_in(
    folder: str | PathLike[str] | None, command: str, options: Mapping[str, object]
) -> "Filing | None":
    """The object that will write the command's page, or None if no folder was given for one."""
    if folder is None:
        return None
    # This is imported here so that a check without a page does not have to load matplotlib.
    from monitor.reports.checking.filing import Filing

    return Filing(Path(folder), command, options)
