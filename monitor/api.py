"""The Python interface: stored scores, scores for your own trades, and marks, as DataFrames."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date, datetime, time
from os import PathLike
from pathlib import Path
from typing import get_args, get_type_hints

import numpy as np
import pandas as pd
from sqlalchemy import Connection

from monitor.config import Config, load_config
from monitor.errors import InputError
from monitor.market.prices import TICK
from monitor.market.times import NEW_YORK, trading_day
from monitor.market.trade import Action, TradeReport
from monitor.reports.checking.blotter import Checked
from monitor.reports.checking.costs import Total
from monitor.reports.checking.inputs import Sheet, Table, private_copy
from monitor.reports.checking.marks import Mark
from monitor.reports.checking.positions import Comparison
from monitor.reports.checking.steps import run_marks, run_verify
from monitor.reports.fitted import fresh_scores
from monitor.sources.files import read_file
from monitor.store.database import opened
from monitor.store.engines import reading
from monitor.store.queries.prints import Prints
from monitor.store.queries.selection import SCORE_TYPES, Selection, stream_scores

__all__ = ["read_marks", "read_scores", "score_trades", "verify_trades"]

Location = str | PathLike[str]

_DTYPES = {
    float: "float64",
    int: "Int64",
    datetime: "datetime64[us, UTC]",
    date: "datetime64[s]",
    str: "object",
}
_SCORE_DTYPES = {
    "fair_price": "float64",
    "fair_sd": "float64",
    "residual": "float64",
    "residual_ticks": "float64",
    "weight": "float64",
    "z": "float64",
    "is_anomaly": "Int64",
    "unscored_reason": "object",
    "probability": "float64",
    "pattern": "object",
    "episode": "object",
}


def read_scores(
    database: Location | None = None,
    *,
    first_day: date | str | None = None,
    last_day: date | str | None = None,
    symbols: str | Iterable[str] = (),
    min_z: float | None = None,
    min_dollars: float = 0,
    flagged_only: bool = False,
    episode: str | None = None,
    config: Config | Location | None = None,
) -> pd.DataFrame:
    """The rows of `anomaly_scores` in time order, chosen as `tba-monitor anomalies` chooses them.

    `database` is a SQLite file or a PostgreSQL URL; by default, the config's.
    Raises monitor.errors.InputError if it does not exist, or if an argument is wrong.
    """
    selection = Selection(
        first_day=_as_day(first_day),
        last_day=_as_day(last_day),
        symbols=_as_symbols(symbols),
        min_z=min_z,
        min_dollars=min_dollars,
        flagged_only=flagged_only,
        episode=episode,
    )
    settings = _as_config(config, database)
    with _connected(settings) as connection, stream_scores(connection, selection) as rows:
        frame = pd.DataFrame(map(tuple, rows), columns=list(rows.keys()))
    return frame.astype(
        {name: _DTYPES[kind] for name, kind in SCORE_TYPES.items() if kind is not str}
    )


def score_trades(
    trades: pd.DataFrame,
    *,
    tz: str | None = None,
    symbol: str | None = None,
    config: Config | Location | None = None,
) -> pd.DataFrame:
    """A copy of `trades` with the scores that `tba-monitor import` would give them.

    The columns are read as those of a file are; the plainest are timestamp, symbol and price.
    `tz` is the zone of times that have none (by default New York), and `symbol` stands in for
    a symbol column. Raises monitor.errors.InputError for a row that cannot be read.
    """
    settings = _as_config(config)
    given = trades.drop(columns=list(_SCORE_DTYPES), errors="ignore")
    scores = pd.DataFrame(columns=list(_SCORE_DTYPES))
    if len(given):
        reports = _reports(given, settings, tz, symbol)
        if any(report.action is not Action.TRADE for report in reports):
            raise InputError(
                "the DataFrame holds cancels, corrections or reversals; pass only the trades that "
                "stand, or let `tba-monitor import` match them up"
            )
        scores = pd.concat(_scored_days(reports, settings)).sort_index()
    scores = scores.astype(_SCORE_DTYPES)
    return given.assign(**{name: scores[name].array for name in _SCORE_DTYPES})


def verify_trades(
    blotter: Table | Sequence[Table],
    database: Location | None = None,
    *,
    by: str | None = None,
    their_side: bool = False,
    exclude: Table | Sequence[Table] = (),
    out: Location | None = None,
    tz: str | None = None,
    symbol: str | None = None,
    date_order: str | None = None,
    skip_bad_rows: bool = False,
    config: Config | Location | None = None,
) -> pd.DataFrame:
    """Your own trades against the stored tape: the rows of `tba-monitor verify --format csv`.

    `blotter` is a file or a DataFrame, or a list of them. For one DataFrame, the result keeps its
    index, and its own columns keep their types. The sides are yours, or with `their_side` the
    counterparty's. With `by`, there is a row for each value of that column, or of "symbol" or
    "day". `exclude` names further blotters of yours, which are not checked, but whose prints are
    hidden too. With `out`, a page is also written into that folder. Nothing is stored.

    Warns if the times fit the tape far better in another zone.
    """
    settings = _as_config(config, database)
    with _connected(settings) as connection:
        result, breakdown, _ = run_verify(
            connection,
            settings,
            _as_tables(blotter),
            by=by,
            their_side=their_side,
            exclude=_as_tables(exclude),
            out=out,
            tz=tz,
            symbol=symbol,
            date_order=_as_date_order(date_order),
            skip_bad_rows=skip_bad_rows,
        )
    for warning in result.warnings:
        warnings.warn(warning, stacklevel=2)
    if breakdown:
        return _frame(breakdown.sheet(), Total)
    return _aligned(_frame(result.sheet(), Checked), blotter, result.cells)


def read_marks(
    database: Location | None = None,
    *,
    day: date | str | None = None,
    at: time | datetime | str | None = None,
    symbols: str | Iterable[str] = (),
    book: Table | None = None,
    tolerance: float | None = None,
    exclude: Table | Sequence[Table] = (),
    out: Location | None = None,
    tz: str | None = None,
    date_order: str | None = None,
    skip_bad_rows: bool = False,
    config: Config | Location | None = None,
) -> pd.DataFrame:
    """Each coupon's fair price at a time: the rows of `tba-monitor marks --format csv`.

    `at` is a time on `day`, or a whole moment. It is New York's time unless it has a zone, and by
    default it is 15:00 on the last day with trades.

    With `book`, a file or a DataFrame, there is a row for each position, which says whether its
    price is within `tolerance` ticks of fair (by default 2). `exclude` is a blotter, or a list of
    them, whose prints are hidden; `tz` is the zone of its times. With `out`, a page is also
    written into that folder.
    """
    settings = _as_config(config, database)
    if isinstance(at, datetime):
        if day is not None:
            raise InputError("give either a day and a time of day, or a whole moment as `at`")
        local = at.astimezone(NEW_YORK) if at.tzinfo else at
        day, at = local.date(), local.time()
    with _connected(settings) as connection:
        result, _ = run_marks(
            connection,
            settings,
            day=_as_day(day),
            at=at,
            symbols=_as_symbols(symbols),
            book=book,
            tolerance=tolerance,
            exclude=_as_tables(exclude),
            out=out,
            tz=tz,
            date_order=_as_date_order(date_order),
            skip_bad_rows=skip_bad_rows,
        )
    for warning in result.warnings:
        warnings.warn(warning, stacklevel=2)
    if result.book is None:
        return _frame(result.sheet(), Mark)
    frame = _frame(result.sheet(), Mark, Comparison)
    return _aligned(frame, book, [row.cells for row in result.book.file.rows])


@contextmanager
def _connected(config: Config) -> Iterator[Connection]:
    with opened(config.database) as engine, reading(engine) as connection:
        yield connection


def _frame(sheet: Sheet, *records: type) -> pd.DataFrame:
    """The sheet as a DataFrame.

    Its first columns are the fields of `records`. They get those fields' types even if there are no
    rows.
    """
    hints = [hint for record in records for hint in get_type_hints(record).values()]
    kinds = [_DTYPES[(get_args(hint) or [hint])[0]] for hint in hints]
    frame = pd.DataFrame(sheet.rows, columns=list(sheet.names), dtype=object)
    return frame.astype(dict(zip(sheet.names, kinds, strict=False)))


def _aligned(
    result: pd.DataFrame, given: object, cells: Sequence[Mapping[str, str]]
) -> pd.DataFrame:
    """If the user gave a DataFrame, restores its index and its own columns in the result.

    The user's columns are the last ones of the result, and became text in the file reader.
    """
    if not isinstance(given, pd.DataFrame):
        return result
    _require_every_row(len(result), given)
    own = list(dict.fromkeys(name for row in cells for name in row))
    renamed = dict(zip(own, result.columns[len(result.columns) - len(own) :], strict=True))
    for name, column in given.loc[:, ~given.columns.duplicated()].items():
        if name in renamed:
            result[renamed[name]] = column.array
    return result.set_axis(given.index)


def _reports(
    trades: pd.DataFrame, config: Config, tz: str | None, symbol: str | None
) -> list[TradeReport]:
    with private_copy(trades) as (path, name):
        chunks = read_file(path, config.files, zone=tz, symbol=symbol, name=name)
        reports = [report for chunk in chunks for report in chunk.reports]
    _require_every_row(len(reports), trades)
    return reports


def _require_every_row(count: int, given: pd.DataFrame) -> None:
    """The reader passes over blank rows and totals, which would shift results to the wrong rows."""
    if count != len(given):
        raise InputError(
            f"only {count} of the {len(given)} rows were read; drop any blank rows, totals and "
            "rows of other products"
        )


def _scored_days(reports: list[TradeReport], config: Config) -> Iterator[pd.DataFrame]:
    """The scores of each stack on each day, indexed by the trades' positions in `reports`."""
    for own, columns in fresh_scores(Prints.from_reports(reports), config):
        scores = pd.DataFrame(columns).set_axis(own.rows)
        scores["residual"] = own.prices - scores["fair_price"]
        scores["residual_ticks"] = scores["residual"] / TICK
        scores["is_anomaly"] = np.where(scores["z"].isna(), np.nan, scores["is_anomaly"])
        yield scores


def _as_config(config: Config | Location | None, database: Location | None = None) -> Config:
    if not isinstance(config, Config):
        config = load_config(None if config is None else Path(config))
    return config if database is None else config.model_copy(update={"database": str(database)})


def _as_date_order(date_order: str | None) -> str | None:
    if date_order not in (None, "month-first", "day-first"):
        raise InputError(f"date_order must be 'month-first' or 'day-first', not {date_order!r}")
    return date_order


def _as_tables(tables: Table | Sequence[Table]) -> Sequence[Table]:
    return [tables] if isinstance(tables, pd.DataFrame | str | PathLike) else tables


def _as_symbols(symbols: str | Iterable[str]) -> tuple[str, ...]:
    return (symbols,) if isinstance(symbols, str) else tuple(symbols)


def _as_day(day: date | str | None) -> date | None:
    if isinstance(day, datetime):
        return trading_day(day) if day.tzinfo else day.date()
    try:
        return date.fromisoformat(day) if isinstance(day, str) else day
    except ValueError:
        raise InputError(f"{day!r} is not a date; write it as 2025-09-08") from None
