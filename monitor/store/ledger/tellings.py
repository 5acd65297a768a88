"""Reads and writes the rows as they were told.

Most trades are told once and never amended, so their row in `trades` is their only telling: it
then has a `position`. Every other telling is a row of `tellings`. The SQL is plain text, since
handling each value through SQLAlchemy would take longer than the database does.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import Any

from sqlalchemy import Connection

from monitor.market.times import trading_day
from monitor.market.trade import Action, Condition, TradeReport
from monitor.store.bulk import RawRow, batches, insert_rows, placeholders, run_sql
from monitor.store.ledger.rules.citing import cited_id
from monitor.store.ledger.rules.entries import Telling
from monitor.store.ledger.rules.identity import TERMS, Second
from monitor.store.tables import tellings

# A raw telling. Its first columns are the TERMS.
COLUMNS = (
    *TERMS,
    *("uid", "trading_day", "delivery", "answer", "position", "source", "received_at"),
    *("occurrence", "action", "source_id", "original_id", "original_reported_on", "target_id"),
)
_SHARED = ", ".join(COLUMNS[: COLUMNS.index("occurrence")])
TOLD = ", ".join(COLUMNS)
TOLD_BY_TRADE = f"{_SHARED}, 1, 'trade', NULLIF(trade_id, uid), NULL, NULL, NULL"

_SECOND = timedelta(seconds=1)
_SPANS_PER_QUERY = 400
_MOST_VALUES = 990


def as_telling(row: RawRow) -> Telling:
    symbol, executed_at, price, size, capped, conditions, side, party, contra, *rest = row
    settles_on, reported_on, reported_at, disseminated, numbering, uid, _, *rest = rest
    delivery, answer, position, source, received_at, occurrence, action, *ids = rest
    report = TradeReport(
        symbol,
        datetime.fromisoformat(executed_at),
        math.nan if price is None else price,
        size,
        bool(capped),
        Action(action),
        ids[0],
        ids[1],
        _conditions(conditions),
        side,
        party,
        contra,
        settles_on and date.fromisoformat(settles_on),
        reported_on and date.fromisoformat(reported_on),
        reported_at and datetime.fromisoformat(reported_at),
        ids[2] and date.fromisoformat(ids[2]),
        None if disseminated is None else bool(disseminated),
        numbering,
    )
    return Telling(answer, position, uid, occurrence, delivery, report, source, received_at)


@lru_cache(maxsize=256)
def _conditions(text: str) -> frozenset[Condition]:
    return frozenset(Condition(name) for name in text.split(",") if name)


def second_of_row(row: RawRow) -> Second:
    return row[0], row[1][:19]


def as_raw(telling: Telling, terms: Sequence[Any]) -> tuple[Any, ...]:
    report = telling.report
    is_amendment = report.action is not Action.TRADE
    cited_on = report.original_reported_on if is_amendment else None
    return (
        *terms,
        *(telling.uid, trading_day(report.executed_at).isoformat(), telling.delivery),
        *(telling.answer, telling.position, telling.source, telling.received_at),
        *(telling.occurrence, report.action.value, report.source_id),
        report.original_id if is_amendment else None,
        cited_on and cited_on.isoformat(),
        cited_id(report),
    )


def insert_tellings(connection: Connection, rows: Sequence[tuple[Any, ...]]) -> None:
    insert_rows(connection, tellings, COLUMNS, rows)


def set_apart(connection: Connection, trades: Sequence[int]) -> None:
    """Moves the tellings that these rows of `trades` are to `tellings`, so the rows can change."""
    for batch in batches(trades):
        chosen = f"id IN ({placeholders(batch)}) AND position IS NOT NULL"
        copy = f"INSERT INTO tellings ({TOLD}) SELECT {TOLD_BY_TRADE} FROM trades WHERE {chosen}"
        run_sql(connection, copy, batch)
        run_sql(
            connection, f"UPDATE trades SET answer = NULL, position = NULL WHERE {chosen}", batch
        )


def rows_during(
    connection: Connection,
    table: str,
    columns: str,
    seconds: Iterable[str],
    condition: tuple[str, Sequence[Any]] = ("1 = 1", ()),
) -> Iterator[RawRow]:
    """The table's rows within these seconds, and perhaps some between them.

    Only the seconds are read, so the cost of a few rows does not grow with their day.
    """
    spans = _spans(seconds)
    moment = "?" if connection.dialect.name == "sqlite" else "CAST(? AS timestamptz)"
    for start in range(0, len(spans), _SPANS_PER_QUERY):
        chosen = spans[start : start + _SPANS_PER_QUERY]
        pairs = ", ".join([f"({moment}, {moment})"] * len(chosen))
        yield from run_sql(
            connection,
            f"WITH spans (since, until) AS (VALUES {pairs})"
            f" SELECT {columns} FROM spans CROSS JOIN {table}"
            " WHERE executed_at >= since AND executed_at < until"
            # Left bare, SQLite indexes the whole table by the condition and scans it for each span.
            f" AND CASE WHEN {condition[0]} THEN 1 ELSE 0 END = 1",
            [*(f"{edge.isoformat()}+00:00" for span in chosen for edge in span), *condition[1]],
        )


def but_for_other_ids(reports: Sequence[TradeReport], seconds: int) -> tuple[str, Sequence[Any]]:
    """A condition on `trades` that leaves out those whose ids show them to be none of these.

    A second of the feed may have thousands. With many rows, reading them all costs little each.
    """
    trades = [report for report in reports if report.action is Action.TRADE]
    series = {report.numbering if report.source_id else None for report in trades}
    if len(series) != 1 or None in series or len(trades) + 2 * seconds > _MOST_VALUES:
        return "1 = 1", ()
    names = [(report.source_id or "").lstrip("0") for report in trades]
    others = "numbering IS NULL OR numbering <> ? OR trade_id = uid"
    return f"{others} OR ltrim(trade_id, '0') IN ({placeholders(names)})", [*series, *names]


def _spans(seconds: Iterable[str]) -> list[list[datetime]]:
    starts = sorted(map(datetime.fromisoformat, set(seconds)))
    # For a great many, reading through the short gaps is quicker than seeking past them.
    gap = _SECOND * (20 if len(starts) > 5 * _SPANS_PER_QUERY else 1)
    spans: list[list[datetime]] = []
    for start in starts:
        if spans and start - spans[-1][1] <= gap:
            spans[-1][1] = start
        else:
            spans.append([start, start])
    return [[first, last + _SECOND] for first, last in spans]


def held_by(connection: Connection, delivery: int, day: date) -> list[tuple[str, int, Telling]]:
    """The delivery's tellings of one day, each with its table and its id there."""
    found = []
    for table, columns, condition in (
        ("trades", TOLD_BY_TRADE, "position IS NOT NULL"),
        ("tellings", TOLD, "is_withdrawn = 0"),
    ):
        query = (
            f"SELECT id, {columns} FROM {table} "
            f"WHERE trading_day = ? AND delivery = ? AND {condition}"
        )
        rows = run_sql(connection, query, [day.isoformat(), delivery])
        found += [(table, row[0], as_telling(row[1:])) for row in rows]
    return found


def withdraw(connection: Connection, rows: list[tuple[str, int]]) -> None:
    """Withdraws tellings that `held_by` gave."""
    [(last,)] = run_sql(connection, "SELECT COALESCE(MAX(id), 0) FROM tellings")
    set_apart(connection, [row for table, row in rows if table == "trades"])
    update = "UPDATE tellings SET is_withdrawn = 1 WHERE id"
    run_sql(connection, f"{update} > ?", [last])
    for batch in batches([row for table, row in rows if table == "tellings"]):
        run_sql(connection, f"{update} IN ({placeholders(batch)})", batch)


def hand_over(connection: Connection, day: date, old: int, new: int) -> None:
    """Gives one delivery's rows of a day, but for the withdrawn ones, to another."""
    update = "UPDATE {} SET delivery = ? WHERE trading_day = ? AND delivery = ? AND {}"
    for table, condition in (("trades", "position IS NOT NULL"), ("tellings", "is_withdrawn = 0")):
        run_sql(connection, update.format(table, condition), [new, day.isoformat(), old])


def has_reversals(connection: Connection, day: date) -> bool:
    query = "SELECT 1 FROM tellings WHERE trading_day = ? AND action = 'reversal' LIMIT 1"
    return bool(run_sql(connection, query, [day.isoformat()]))


def has_cited_ids(connection: Connection) -> bool:
    return bool(run_sql(connection, "SELECT 1 FROM tellings WHERE target_id > '' LIMIT 1"))


def follows_news(connection: Connection, telling: Telling) -> bool:
    """Whether the telling's answer has, before it, a row that no earlier answer had."""
    ours = (
        "trading_day BETWEEN (SELECT first_day FROM deliveries WHERE id = ?) "
        "AND (SELECT last_day FROM deliveries WHERE id = ?) AND answer = ? AND position < ?"
    )
    told_before = (
        "SELECT 1 FROM {} earlier WHERE earlier.executed_at = mine.executed_at "
        "AND earlier.uid = mine.uid AND earlier.answer < mine.answer"
    )
    query = (
        f"SELECT 1 FROM trades WHERE {ours} UNION ALL SELECT 1 FROM tellings mine WHERE {ours} "
        f"AND is_withdrawn = 0 AND NOT EXISTS ({told_before.format('trades')}) "
        f"AND NOT EXISTS ({told_before.format('tellings')} AND earlier.is_withdrawn = 0) LIMIT 1"
    )
    place = [telling.delivery, telling.delivery, telling.answer, telling.position]
    return bool(run_sql(connection, query, place * 2))
