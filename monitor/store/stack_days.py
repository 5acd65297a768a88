"""The work list: how many trades each stack has on each day, and whether they need scores."""

import json
from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, case, func, select

from monitor.market.times import new_york_moment
from monitor.market.trade import STANDING
from monitor.store.bulk import batches, insert_rows
from monitor.store.tables import amendments, bars, scores, stack_days, tellings, trades


class StackDay(NamedTuple):
    stack: str
    day: date


class DayState(NamedTuple):
    """A row of `stack_days`, after its key."""

    symbols: Sequence[str] = ()
    trade_count: int = 0
    revision: int = 0
    scored_revision: int = 0
    is_settled: int = 0
    rewrites: int = 0


_KEY = (stack_days.c.stack, stack_days.c.trading_day)
_STATES = select(stack_days.c.trading_day, *stack_days.c[DayState._fields]).where(
    stack_days.c.stack == bindparam("stack"),
    stack_days.c.trading_day.between(bindparam("first"), bindparam("last")),
)
_IS_PENDING = stack_days.c.scored_revision < stack_days.c.revision
_PENDING = select(*_KEY).where(_IS_PENDING)
_UPDATE = stack_days.update().where(
    stack_days.c.stack == bindparam("name"), stack_days.c.trading_day == bindparam("day")
)
_CLAIM = _UPDATE.where(stack_days.c.rewrites == bindparam("seen"))
_STANDING_COUNTS = (
    select(trades.c.symbol, func.count(case((trades.c.status == STANDING, 1))))
    .where(trades.c.trading_day == bindparam("day"), trades.c.stack == bindparam("stack"))
    .group_by(trades.c.symbol)
)


def read_days(connection: Connection, stack: str, first: date, last: date) -> dict[date, DayState]:
    rows = connection.execute(_STATES, {"stack": stack, "first": first, "last": last})
    return {day: DayState(*values) for day, *values in rows}


def write_days(connection: Connection, stack: str, states: dict[date, DayState]) -> None:
    rows = [
        (stack, day.isoformat(), json.dumps(state.symbols), *state[1:])
        for day, state in states.items()
    ]
    columns = ("stack", "trading_day", *DayState._fields)
    insert_rows(connection, stack_days, columns, rows, replace=True)


def standing_counts(connection: Connection, place: StackDay) -> dict[str, int]:
    """By symbol, from the trades themselves."""
    rows = connection.execute(_STANDING_COUNTS, place._asdict())
    return {symbol: int(count) for symbol, count in rows}


def forget_symbols(connection: Connection, place: StackDay, symbols: set[str]) -> None:
    """Removes the day's bars of symbols that it no longer has."""
    start, end = (new_york_moment(place.day + timedelta(days=n)) for n in (0, 1))
    for batch in batches(list(symbols)):
        of_day = bars.c.minute >= start, bars.c.minute < end
        connection.execute(bars.delete().where(bars.c.symbol.in_(batch), *of_day))


def move_symbol(
    connection: Connection, place: StackDay, symbol: str, stack: str, name: str
) -> None:
    """Puts a symbol's rows of one day in another stack, or under another name."""
    here = trades.c.trading_day == place.day, trades.c.stack == place.stack
    moved = trades.update().where(*here, trades.c.symbol == symbol)
    connection.execute(moved.values(stack=stack, symbol=name))
    for table in (amendments, tellings) if name != symbol else ():
        renamed = table.update().where(table.c.trading_day == place.day, table.c.symbol == symbol)
        connection.execute(renamed.values(symbol=name))


def symbols_by_day(connection: Connection) -> list[tuple[StackDay, str]]:
    rows = connection.execute(select(*_KEY, stack_days.c.symbols))
    return [(StackDay(stack, day), symbol) for stack, day, symbols in rows for symbol in symbols]


def pending_days(connection: Connection) -> list[StackDay]:
    """Where trades have changed since they were scored, by stack and then day."""
    return sorted(StackDay(*row) for row in connection.execute(_PENDING))


def unsettled_days(connection: Connection, day: date) -> list[StackDay]:
    """The stacks whose scores of this day are not yet those of hindsight."""
    query = select(*_KEY).where(
        stack_days.c.trading_day == day, _IS_PENDING | (stack_days.c.is_settled == 0)
    )
    return sorted(StackDay(*row) for row in connection.execute(query))


def mark_pending(connection: Connection, first: date, last: date) -> None:
    connection.execute(
        stack_days.update()
        .where(stack_days.c.trading_day.between(first, last))
        .values(revision=stack_days.c.revision + 1)
    )


def mark_scored(connection: Connection, place: StackDay, revision: int, is_settled: bool) -> None:
    values = {"scored_revision": revision, "is_settled": int(is_settled)}
    connection.execute(_UPDATE, {"name": place.stack, "day": place.day} | values)


def claim_rewrite(connection: Connection, place: StackDay, seen: int) -> bool:
    """Counts one more rewrite of the day, unless there has been another since `seen`."""
    values = {"name": place.stack, "day": place.day, "seen": seen, "rewrites": seen + 1}
    return bool(connection.execute(_CLAIM, values).rowcount)


class DayTotals(NamedTuple):
    standing: int
    flagged: int
    unscored: int
    shared_ids: int  # ids that name several standing trades of one symbol and day


def day_totals(connection: Connection, days: Sequence[date]) -> DayTotals:
    parts = [_totals(connection, batch) for batch in batches(days)]
    return DayTotals(*map(sum, zip(DayTotals(0, 0, 0, 0), *parts, strict=True)))


def _totals(connection: Connection, days: Sequence[date]) -> DayTotals:
    chosen = trades.c.trading_day.in_(days), trades.c.status == STANDING
    counts = select(func.count(), func.sum(scores.c.is_anomaly), func.count(scores.c.z))
    standing, flagged, scored = connection.execute(
        counts.select_from(trades.outerjoin(scores)).where(*chosen)
    ).one()
    shared = (
        select(trades.c.trade_id)
        .where(*chosen, trades.c.trade_id != trades.c.uid)
        .group_by(*trades.c["trading_day", "symbol", "trade_id", "reported_on", "numbering"])
        .having(func.count() > 1)
    )
    shared_ids = connection.execute(
        select(func.count()).select_from(shared.subquery())
    ).scalar_one()
    return DayTotals(standing, flagged or 0, standing - scored, shared_ids)
