"""The reading and writing that scoring does: a day's trades in; its bars, fit and scores out."""

from collections.abc import Iterator, Sequence
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

from sqlalchemy import Connection, Select, bindparam, func, select, type_coerce
from sqlalchemy.types import NullType

from monitor.market.times import new_york_moment
from monitor.market.trade import STANDING
from monitor.store.bulk import insert_columns, insert_row, insert_rows
from monitor.store.stack_days import StackDay
from monitor.store.tables import bars, fits, scores, trades

SCORE_NUMBERS = ("fair_price", "fair_sd", "weight", "z", "probability", "is_anomaly")
SCORE_TEXTS = ("unscored_reason", "pattern", "episode")

Rows = Sequence[tuple[Any, ...]]
Columns = Sequence[Sequence[Any]]

_ROWS_AT_ONCE = 20_000
_ARE_NEW = (
    trades.c.trading_day == bindparam("day"),
    trades.c.stack == bindparam("stack"),
    trades.c.status == STANDING,
    trades.c.id > bindparam("after"),
)
_NEW_TRADES = (
    select(*trades.c["id", "symbol", "price", "size", "is_special"])
    .add_columns(*(type_coerce(time, NullType) for time in trades.c["executed_at", "received_at"]))
    .where(*_ARE_NEW)
    .order_by(trades.c.id)
)
_THEIR_SCORES = (
    select(
        scores.c.trade,
        scores.c.first_scored_at.is_not(None),
        scores.c.first_flagged_at.is_not(None),
        *scores.c["fit_id", *SCORE_TEXTS, *SCORE_NUMBERS],
    )
    .select_from(trades.join(scores))
    .where(*_ARE_NEW)
)
_CLEAR_BARS = bars.delete().where(
    bars.c.symbol.in_(bindparam("symbols", expanding=True)),
    bars.c.minute >= bindparam("start"),
    bars.c.minute < bindparam("end"),
)
_UPDATE_SCORE = scores.update().where(scores.c.trade == bindparam("row"))


def trades_after(connection: Connection, place: StackDay, row: int) -> Iterator[Columns]:
    """The standing trades stored after `row`, some at a time. Times are left for `as_moments`."""
    return _by_column(connection, _NEW_TRADES, place._asdict() | {"after": row})


def scores_after(connection: Connection, place: StackDay, row: int) -> Iterator[Columns]:
    """Their stored scores."""
    return _by_column(connection, _THEIR_SCORES, place._asdict() | {"after": row})


def _by_column(
    connection: Connection, query: Select[Any], values: dict[str, Any]
) -> Iterator[Columns]:
    for rows in connection.execute(query, values).partitions(_ROWS_AT_ONCE):
        yield list(zip(*rows, strict=True))


def live_arrivals(connection: Connection, after_row: int) -> dict[StackDay, int]:
    """Where trades have arrived live since `after_row`, with the last row of each place."""
    # Grouped by an expression, or SQLite would walk the whole index of days to spare a sort.
    stack = trades.c.stack.concat("")
    query = (
        select(stack, trades.c.trading_day, func.max(trades.c.id))
        .where(trades.c.id > after_row, trades.c.received_at.is_not(None))
        .group_by(stack, trades.c.trading_day)
    )
    return {StackDay(name, day): row for name, day, row in connection.execute(query)}


def clear_bars(connection: Connection, place: StackDay, symbols: Sequence[str]) -> None:
    start, end = (new_york_moment(place.day + timedelta(days=n)) for n in (0, 1))
    connection.execute(_CLEAR_BARS, {"symbols": list(symbols), "start": start, "end": end})


def save_bars(connection: Connection, columns: Columns) -> None:
    names = ("symbol", "minute", "open", "high", "low", "close", "count", "size")
    insert_columns(connection, bars, dict(zip(names, columns, strict=True)), replace=True)


def save_current_scores(connection: Connection, columns: Columns) -> None:
    names = ("trade", *SCORE_NUMBERS, *SCORE_TEXTS, "fit_id")
    insert_columns(connection, scores, dict(zip(names, columns, strict=True)), replace=True)


def save_first_scores(connection: Connection, rows: Rows) -> None:
    columns = ("trade", "first_z", "first_probability", "first_is_anomaly", "first_scored_at")
    insert_rows(connection, scores, columns, rows, replace=True)


def stamp_first_flags(connection: Connection, rows: Sequence[int], now: datetime) -> None:
    connection.execute(_UPDATE_SCORE, [{"row": row, "first_flagged_at": now} for row in rows])


class FitRecord(NamedTuple):
    """A row of `fits`. Its id is None until it is stored."""

    id: int | None
    stack: str
    trading_day: date
    fitted_at: datetime
    window_start: datetime
    window_end: datetime
    symbols: list[str]
    trade_count: int
    is_live: int
    hyperparameters: dict[str, Any]
    settings: dict[str, Any]
    version: str
    note: str | None


_LATEST = (
    select(*fits.c[FitRecord._fields])
    .where(fits.c.stack == bindparam("stack"), fits.c.trading_day <= bindparam("day"))
    .where(fits.c.is_live == bindparam("is_live"))
    .order_by(fits.c.trading_day.desc(), fits.c.id.desc())
    .limit(1)
)


def latest_fit(connection: Connection, place: StackDay, *, is_live: bool) -> FitRecord | None:
    """The stack's last live or hindsight fit, of this day or an earlier one."""
    row = connection.execute(_LATEST, place._asdict() | {"is_live": int(is_live)}).first()
    return None if row is None else FitRecord(*row)


def save_fit(connection: Connection, record: FitRecord) -> int:
    """The fit's id. One that repeats the last stored fit gets that fit's id."""
    if record.id is not None:
        return record.id
    place = StackDay(record.stack, record.trading_day)
    last = latest_fit(connection, place, is_live=bool(record.is_live))
    if last and last.id and last._replace(id=None, fitted_at=record.fitted_at) == record:
        return last.id
    values = {name: value for name, value in record._asdict().items() if name != "id"}
    return insert_row(connection, fits, values)
