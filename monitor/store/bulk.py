"""Reads and writes many rows at once, bypassing SQLAlchemy's slow conversion of each value."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from datetime import date, datetime
from math import nan
from typing import Any, TypeVar

from sqlalchemy import Column, Connection, Table

Item = TypeVar("Item")
RawRow = Sequence[Any]  # times and dates are ISO text

_ROWS_PER_STATEMENT = 50
_VALUES_PER_QUERY = 900  # SQLite before 3.32 takes 999 parameters in a statement


def insert_row(connection: Connection, table: Table, values: Mapping[str, Any]) -> int:
    """Returns the new row's id, without RETURNING, which SQLite has had only since 3.35."""
    key = connection.execute(table.insert(), dict(values)).inserted_primary_key
    assert key is not None
    return int(key[0])


def insert_rows(
    connection: Connection,
    table: Table,
    columns: Sequence[str],
    rows: Sequence[tuple[Any, ...]],
    *,
    replace: bool = False,
) -> None:
    """Like `insert_columns`, but takes a tuple for each row."""
    if rows:
        by_name = dict(zip(columns, zip(*rows, strict=True), strict=True))
        insert_columns(connection, table, by_name, replace=replace)


def insert_columns(
    connection: Connection,
    table: Table,
    columns: Mapping[str, Sequence[Any]],
    *,
    replace: bool = False,
    same: Mapping[str, str | int | None] | None = None,
) -> None:
    """Inserts rows that are given as columns. Give times and dates as ISO text. NaN is null.

    With `replace`, a row overwrites any stored one with its primary key. `same` gives further
    columns, each with one value that all the rows share. The values go straight to the driver,
    since SQLAlchemy would take longer to convert them than the database takes to store them.
    """
    count = len(next(iter(columns.values())))
    if not count:
        return
    is_sqlite = connection.dialect.name == "sqlite"
    marker = "?" if is_sqlite else "%s"
    # Binding values is much of the cost. So a column that is empty or zero in every row is written
    # into the statement as a constant.
    fixed = {name: values[0] for name, values in list(columns.items())[1:] if _is_all_empty(values)}
    fixed |= same or {}
    bound = {name: values for name, values in columns.items() if name not in fixed}
    row = ", ".join([marker] * len(bound) + [_literal(value, marker) for value in fixed.values()])
    # With OR FAIL, SQLite keeps no journal for undoing a statement that fails halfway. None is
    # needed, since any failure rolls the whole transaction back.
    start = (
        f"INSERT{' OR FAIL' * is_sqlite} INTO {table.name} ({', '.join([*bound, *fixed])}) VALUES "
    )
    end = ""
    if replace:
        keys = [column.name for column in table.primary_key]
        changes = ", ".join(f"{name} = excluded.{name}" for name in columns if name not in keys)
        end = f" ON CONFLICT ({', '.join(keys)}) DO UPDATE SET {changes}"
    if not is_sqlite:
        nulled = ([v if v == v else None for v in values] for values in bound.values())
        connection.exec_driver_sql(f"{start}({row}){end}", list(zip(*nulled, strict=True)))
        return
    # SQLite stores NaN as null, and sqlite3 binds it several times faster than None.
    flat: list[Any] = [None] * (count * len(bound))
    for at, values in enumerate(bound.values()):
        flat[at :: len(bound)] = (
            [nan if v is None else v for v in values] if None in values else values
        )
    done = 0
    for rows in (min(_ROWS_PER_STATEMENT, _VALUES_PER_QUERY // len(bound)), 1):
        step = rows * len(bound)
        if sets := [tuple(flat[at : at + step]) for at in range(done, len(flat) - step + 1, step)]:
            connection.exec_driver_sql(f"{start}{', '.join([f'({row})'] * rows)}{end}", sets)
            done += step * len(sets)


def _is_all_empty(values: Sequence[Any]) -> bool:
    first = values[0]
    is_empty = first is None or first == "" or (type(first) is int and first == 0)
    return is_empty and values.count(first) == len(values)


def _literal(value: str | int | None, marker: str) -> str:
    if not isinstance(value, str):
        return "NULL" if value is None else str(int(value))
    quoted = "'" + value.replace("'", "''") + "'"
    return quoted if marker == "?" else quoted.replace("%", "%%")


def update_rows(
    connection: Connection, table: Table, columns: Sequence[str], rows: Sequence[tuple[Any, ...]]
) -> None:
    """Each tuple has the columns' values, and then the row's id."""
    if rows:
        changes = ", ".join(f"{name} = ?" for name in columns)
        statement = f"UPDATE {table.name} SET {changes} WHERE id = ?"
        connection.exec_driver_sql(_for_driver(connection, statement), list(rows))


def delete_rows(connection: Connection, key: Column[Any], values: Sequence[Any]) -> None:
    statement = f"DELETE FROM {key.table.name} WHERE {key.name} IN"
    for batch in batches(values):
        run_sql(connection, f"{statement} ({placeholders(batch)})", batch)


def run_sql(connection: Connection, statement: str, values: Sequence[Any] = ()) -> Sequence[Any]:
    """Runs SQL that marks its values with ?. Times and dates go in and come out as ISO text."""
    result = connection.exec_driver_sql(_for_driver(connection, statement), tuple(values))
    if not result.returns_rows:
        return []
    if connection.dialect.name == "sqlite":
        return list(map(tuple, result.all()))
    return [tuple(v.isoformat() if isinstance(v, date) else v for v in row) for row in result]


def rows_among(
    connection: Connection, query: str, values: Iterable[Any], *first: Any
) -> Iterator[RawRow]:
    """Runs a query that ends with the word IN, adding the list of `values`, however long it is.

    `first` holds the values for any ? in the query itself. Nothing runs until the result is
    iterated.
    """
    for batch in batches(list(values)):
        yield from run_sql(connection, f"{query} ({placeholders(batch)})", [*first, *batch])


def placeholders(values: Collection[Any]) -> str:
    return ", ".join("?" * len(values))


def _for_driver(connection: Connection, statement: str) -> str:
    return statement if connection.dialect.name == "sqlite" else statement.replace("?", "%s")


def batches(values: Sequence[Item]) -> Iterator[Sequence[Item]]:
    """Slices that are short enough for an IN list."""
    for start in range(0, len(values), _VALUES_PER_QUERY):
        yield values[start : start + _VALUES_PER_QUERY]


def as_moments(values: Sequence[Any]) -> list[datetime]:
    """Parses a column of times that was selected without its type, which is much faster."""
    is_text = values and isinstance(values[0], str)
    return list(map(datetime.fromisoformat, values) if is_text else values)
