"""Moves stored trades to another stack, or to the present spelling of their symbol."""

from datetime import date

from sqlalchemy import Connection, select

from monitor.config import Config
from monitor.market.instruments import canonical_symbol
from monitor.store.delivery_log import unrecorded_days
from monitor.store.ledger import Changes
from monitor.store.stack_days import StackDay
from monitor.store.stale_days import mark_changes
from monitor.store.symbol_cusips import stack_finder
from monitor.store.tables import amendments, source_rows, stack_days, trades


def restack(connection: Connection, config: Config) -> None:
    """Moves every symbol to the stack that the config now gives it."""
    changes, stack_of = Changes(), stack_finder(connection, config.stacks)
    for stack_day, symbol in _symbols_by_day(connection):
        if (stack := stack_of(symbol)) != stack_day.stack:
            _move(connection, stack_day, symbol, stack, symbol, changes)
    mark_changes(connection, config, changes)


def respell(connection: Connection, config: Config, first: date, last: date) -> None:
    """Rewrites the symbols that an earlier release did not recognise, and so stored as they came.

    Otherwise, importing one of its files again would store the same trades under a second symbol.
    """
    if days := set(unrecorded_days(connection, first, last)):
        changes = Changes()
        for stack_day, symbol in _symbols_by_day(connection):
            if (
                stack_day.day in days
                and (name := canonical_symbol(symbol, stack_day.day)) != symbol
            ):
                _move(connection, stack_day, symbol, config.stacks.stack_of(name), name, changes)
        mark_changes(connection, config, changes)


def _symbols_by_day(connection: Connection) -> list[tuple[StackDay, str]]:
    rows = connection.execute(select(*stack_days.c["stack", "trading_day", "symbols"]))
    return [(StackDay(stack, day), symbol) for stack, day, symbols in rows for symbol in symbols]


def _move(
    connection: Connection,
    stack_day: StackDay,
    symbol: str,
    stack: str,
    name: str,
    changes: Changes,
) -> None:
    """Puts a symbol's rows of one day in another stack, or under another name."""
    here = trades.c.trading_day == stack_day.day, trades.c.stack == stack_day.stack
    moved = trades.update().where(*here, trades.c.symbol == symbol)
    connection.execute(moved.values(stack=stack, symbol=name))
    for table in (amendments, source_rows) if name != symbol else ():
        renamed = table.update().where(
            table.c.trading_day == stack_day.day, table.c.symbol == symbol
        )
        connection.execute(renamed.values(symbol=name))
    changes.rewritten |= {stack_day, stack_day._replace(stack=stack)}
    changes.thinned |= {stack_day, stack_day._replace(stack=stack)}
