"""The work list: how many trades each stack has on each day, and whether they need scores."""

import json
from collections.abc import Mapping, Sequence
from datetime import date
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, func, select

from monitor.config.detection import ModelSettings
from monitor.scoring.window import LOOKBACK, window_days
from monitor.store.bulk import insert_rows
from monitor.store.tables import stack_days, trades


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


def read_days(connection: Connection, stack: str, first: date, last: date) -> dict[date, DayState]:
    rows = connection.execute(_STATES, {"stack": stack, "first": first, "last": last})
    return {day: DayState(*values) for day, *values in rows}


def window_states(
    connection: Connection, place: StackDay, settings: ModelSettings
) -> dict[date, DayState]:
    """The stored days whose trades judge those of this one, oldest first and ending with it."""
    states = read_days(connection, place.stack, place.day - LOOKBACK, place.day)
    return {day: states[day] for day in window_days(trade_counts(states), place.day, settings)}


def trade_counts(states: Mapping[date, DayState]) -> dict[date, int]:
    return {day: state.trade_count for day, state in states.items()}


def write_days(connection: Connection, stack: str, states: dict[date, DayState]) -> None:
    rows = [
        (stack, day.isoformat(), json.dumps(state.symbols), *state[1:])
        for day, state in states.items()
    ]
    columns = ("stack", "trading_day", *DayState._fields)
    insert_rows(connection, stack_days, columns, rows, replace=True)


def pending_days(connection: Connection) -> list[StackDay]:
    """Where trades have changed since they were scored, by stack and then day."""
    return sorted(StackDay(*row) for row in connection.execute(_PENDING))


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


def is_pending(connection: Connection, place: StackDay) -> bool:
    state = read_days(connection, place.stack, place.day, place.day)[place.day]
    return state.scored_revision < state.revision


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
