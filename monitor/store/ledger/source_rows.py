"""Reads and writes the source rows. Their table keeps its released name, `tellings`.

The SQL is plain text, since passing each value through SQLAlchemy would take longer than the
database does.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from datetime import date, datetime, timedelta
from typing import Any

from sqlalchemy import Connection

from monitor.market.trade import Action
from monitor.store.bulk import RawRow, insert_columns, rows_among, run_sql
from monitor.store.ledger.rules.citing import REACH, are_linked, may_mean
from monitor.store.ledger.rules.dealers import IF_UNPUBLISHED
from monitor.store.ledger.rules.identity import SourceRow, SymbolDay, as_source_row
from monitor.store.ledger.rules.likeness import SECOND, plain_id
from monitor.store.tables import source_rows

COLUMNS = tuple("answer" if name == "batch" else name for name in SourceRow._fields)
_BATCH = SourceRow._fields.index("batch")
_SELECT = f"SELECT {', '.join(COLUMNS)} FROM tellings WHERE is_withdrawn = 0"
# SQLite uses the partial index of amendments only if a query has exactly this condition.
_AMENDMENTS = f"{_SELECT} AND action <> 'trade'"
# COALESCE changes nothing, but stops SQLite from using the index of days. With that index it would
# read two months of rows, where the index of ids finds the few that matter.
_WITHIN = "COALESCE(trading_day, trading_day) BETWEEN ? AND ?"
_MISDATED_BY = timedelta(days=4)  # how far a correction without ids may move a trade's date


def insert(connection: Connection, rows: Sequence[SourceRow]) -> None:
    """The rows are of one batch and day, so the fields from `batch` on are the same in all."""
    columns = dict(zip(COLUMNS[:_BATCH], zip(*rows, strict=True), strict=False))
    same: dict[str, Any] = dict(zip(COLUMNS[_BATCH:], rows[0][_BATCH:], strict=True))
    insert_columns(connection, source_rows, columns, same=same)


def select(connection: Connection, condition: str, *values: object) -> list[SourceRow]:
    """The rows that meet the condition, except those that a reissue has withdrawn."""
    return list(map(as_source_row, run_sql(connection, f"{_SELECT} AND {condition}", values)))


def of_symbol_day(connection: Connection, symbol_day: SymbolDay) -> list[SourceRow]:
    return select(connection, "symbol = ? AND trading_day = ?", *symbol_day)


def of_deliveries(
    connection: Connection, day: date, deliveries: Collection[int]
) -> list[SourceRow]:
    """The deliveries' rows of one day, in order of arrival."""
    query = f"{_SELECT} AND trading_day = ? AND delivery IN"
    rows = map(as_source_row, rows_among(connection, query, deliveries, str(day)))
    return sorted(rows, key=lambda row: row.arrival)


def count_by_day(connection: Connection, deliveries: Collection[int]) -> Counter[date]:
    """How many rows the deliveries have on each day."""
    query = "SELECT first_day, last_day FROM deliveries WHERE first_day IS NOT NULL AND id IN"
    days = [day for span in rows_among(connection, query, deliveries) for day in span]
    query = (
        "SELECT trading_day, delivery, COUNT(*) FROM tellings WHERE is_withdrawn = 0 "
        "AND trading_day BETWEEN ? AND ? GROUP BY trading_day, delivery ORDER BY trading_day"
    )
    counts: Counter[date] = Counter()
    for day, delivery, count in run_sql(connection, query, [min(days), max(days)]) if days else ():
        if delivery in deliveries:
            counts[date.fromisoformat(day)] += count
    return counts


def span_of(rows: Sequence[SourceRow], reach: timedelta = SECOND) -> tuple[str, str]:
    """The earliest and latest time of these rows, widened by `reach`, as ISO text."""
    times = [row.executed_at for row in rows]
    first, last = datetime.fromisoformat(min(times)), datetime.fromisoformat(max(times))
    return (first - reach).replace(microsecond=0).isoformat(), (last + reach).isoformat()


def around(connection: Connection, rows: Sequence[SourceRow]) -> list[SourceRow]:
    """The stored rows of the same symbol and day that a rule could join to these without an id.

    They are the rows of about the same time, and two kinds whose time may be further off:
    reversals, and trades between dealers, which both dealers report.
    """
    return select(
        connection,
        "symbol = ? AND trading_day = ? AND (executed_at BETWEEN ? AND ? OR action = 'reversal' "
        "OR (contra_party IN ('D', 'T') AND executed_at BETWEEN ? AND ?))",
        *rows[0].symbol_day,
        *span_of(rows),
        *span_of(rows, IF_UNPUBLISHED + SECOND),
    )


def linked_to(connection: Connection, rows: Sequence[SourceRow]) -> list[SourceRow]:
    """The other rows that are linked to these, directly or in a chain.

    An example is the trade that a cancel cites the next day, with that trade's corrections.
    """
    given = set(rows)
    found: set[SourceRow] = set()
    while rows:
        by_key = defaultdict(list)
        for row in rows:
            for key in _keys(row):
                by_key[key].append(row)
        rows = [
            other
            for other in set(map(as_source_row, _candidates(connection, rows))) - found
            if other not in given
            and any(are_linked(row, other) for key in _keys(other) for row in by_key.get(key, ()))
        ]
        found.update(rows)
    return list(found)


def _keys(row: SourceRow) -> set[str | float | None]:
    """Keys under which linked rows meet. They share an id, or are amendments with one price."""
    price = None if row.action == Action.TRADE else row.price
    return {plain_id(row.source_id), plain_id(row.target_id), price} - {None}


def are_cited(connection: Connection, trades: Mapping[str | None, SourceRow]) -> bool:
    """Whether a stored amendment may be about one of these trades, keyed by `plain_id`."""
    rows = list(trades.values())
    found = _citing(connection, rows, {*trades, *(row.source_id for row in rows)})
    return any(may_mean(row, trades[plain_id(row.target_id)]) for row in map(as_source_row, found))


def _candidates(connection: Connection, rows: Sequence[SourceRow]) -> Iterator[RawRow]:
    """The stored rows that may be linked to these. `are_linked` then decides.

    They are the rows that cite these, the rows that these cite, and amendments without ids that
    have the price of such an amendment among these.
    """
    cited = _spellings(row.target_id for row in rows)
    yield from _citing(connection, rows, cited | _spellings(row.source_id for row in rows))
    query = f"{_SELECT} AND {_WITHIN} AND source_id IN"
    yield from rows_among(connection, query, cited, *_days_around(rows, REACH))
    prices = {row.price for row in rows if row.action != Action.TRADE and not row.target_id}
    query = f"{_AMENDMENTS} AND target_id IS NULL AND trading_day BETWEEN ? AND ? AND price IN"
    yield from rows_among(connection, query, prices - {None}, *_days_around(rows, _MISDATED_BY))


def _citing(
    connection: Connection, rows: Sequence[SourceRow], ids: set[str | None]
) -> Iterator[RawRow]:
    query = f"{_AMENDMENTS} AND {_WITHIN} AND target_id IN"
    return rows_among(connection, query, ids, *_days_around(rows, REACH))


def _spellings(ids: Iterable[str | None]) -> set[str | None]:
    return {spelling for name in ids if name for spelling in (name, plain_id(name))}


def _days_around(rows: Sequence[SourceRow], reach: timedelta) -> tuple[str, str]:
    days = [date.fromisoformat(day) for day in {row.trading_day for row in rows}]
    first, last = max(min(days), date.min + reach), min(max(days), date.max - reach)
    return str(first - reach), str(last + reach)


def withdraw(connection: Connection, rows: Iterable[SourceRow], by: int) -> None:
    """Marks the rows as dropped by a later version of their file, which is the delivery `by`."""
    keys = defaultdict(set)
    for row in rows:
        keys[row.symbol, row.trading_day, row.delivery, row.occurrence].add(row.uid)
    update = (
        "UPDATE tellings SET is_withdrawn = 1, withdrawn_by = ? WHERE is_withdrawn = 0 "
        "AND symbol = ? AND trading_day = ? AND delivery = ? AND occurrence = ? AND uid IN"
    )
    for where, uids in keys.items():
        list(rows_among(connection, update, uids, by, *where))


def restore(connection: Connection, condition: str, *values: object) -> list[SourceRow]:
    """Makes the withdrawn rows that meet the condition count again, and returns them."""
    chosen = f"WHERE is_withdrawn = 1 AND {condition}"
    rows = run_sql(connection, f"SELECT {', '.join(COLUMNS)} FROM tellings {chosen}", values)
    if rows:
        run_sql(
            connection,
            f"UPDATE tellings SET is_withdrawn = 0, withdrawn_by = NULL {chosen}",
            values,
        )
    return list(map(as_source_row, rows))


def withdrawn_uids(connection: Connection, symbol_day: SymbolDay) -> set[str]:
    query = "SELECT uid FROM tellings WHERE symbol = ? AND trading_day = ? AND is_withdrawn = 1"
    return {uid for (uid,) in run_sql(connection, query, symbol_day)}
