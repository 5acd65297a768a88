"""Takes a delivery back: its source rows are deleted, and their days are reconciled again."""

from collections import Counter
from dataclasses import replace
from datetime import date, datetime
from typing import NamedTuple

from sqlalchemy import Connection

from monitor.errors import InputError
from monitor.market.trade import STANDING, UNDONE
from monitor.store import delivery_log
from monitor.store.bulk import run_sql
from monitor.store.delivery_log import LOADED, Delivery
from monitor.store.ledger import source_rows
from monitor.store.ledger.reconciler import Reconciler
from monitor.store.rejects import forget_rejects


class Undoing(NamedTuple):
    """What an undo did. The counts are of standing trades."""

    delivery: Delivery  # as it was
    gone: int  # how many no longer stand
    # How many stand again, because this delivery had cancelled, corrected or replaced them.
    restored: int
    shared: int  # how many still stand, since another delivery brought them too
    # Of the trades that are gone, how many had been flagged, announced and reviewed.
    flagged: int
    announced: int
    reviewed: int
    reinstated: list[Delivery]  # the earlier versions that it had replaced


def undo(connection: Connection, reconciler: Reconciler, number: int, now: datetime) -> Undoing:
    delivery = delivery_log.read_delivery(connection, number)
    if delivery.status == UNDONE:
        raise InputError(f"delivery {number} was undone already")
    flagged = _trades_in(connection, "scores WHERE is_anomaly = 1")
    shared = 0
    for day in source_rows.count_by_day(connection, [number]):
        reconciler.touch(source_rows.of_deliveries(connection, day, [number]))
        shared += _count_shared(connection, reconciler, number, day)

    if delivery.replaced_by:
        _hand_on(connection, delivery, delivery_log.read_delivery(connection, delivery.replaced_by))
    # Some of its rows may have been withdrawn by a later version. They are restored before they are
    # deleted, so that they are reconciled too and their `replaced` trades are removed.
    reconciler.touch(source_rows.restore(connection, "delivery = ?", number))
    run_sql(connection, "DELETE FROM tellings WHERE delivery = ?", [number])
    reconciler.touch(source_rows.restore(connection, "withdrawn_by = ?", number))
    reconciler.run()

    earlier = delivery_log.replaced_by(connection, delivery)
    for old in earlier:
        old.status, old.replaced_by = delivery.status, delivery.replaced_by
        delivery_log.save(connection, old)
    undone = replace(delivery, status=UNDONE, replaced_by=None, updated_at=now)
    delivery_log.save(connection, undone)
    forget_rejects(connection, number)

    changes = reconciler.changes
    gone = set(changes.fallen)
    return Undoing(
        delivery,
        len(gone),
        sum(counts.total() for counts in changes.standing.values()) + len(gone),
        shared,
        len(gone & flagged),
        len(gone & _trades_in(connection, "alerted_trades")),
        len(gone & _trades_in(connection, "reviews")),
        earlier if delivery.status == LOADED else [],
    )


def _trades_in(connection: Connection, rows: str) -> set[int]:
    return {trade for (trade,) in run_sql(connection, f"SELECT trade FROM {rows}")}


def _count_shared(connection: Connection, reconciler: Reconciler, delivery: int, day: date) -> int:
    """How many of the day's standing trades both this delivery and another have brought."""
    query = "SELECT DISTINCT symbol FROM tellings WHERE trading_day = ? AND delivery <> ?"
    return sum(
        {row.delivery for row in entry.rows} > {delivery}
        for (symbol,) in run_sql(connection, query, [str(day), delivery])
        for entry in reconciler.entries_of((symbol, str(day)))
        if entry.status == STANDING and not entry.terms.is_cancel
    )


def _hand_on(connection: Connection, delivery: Delivery, successor: Delivery) -> None:
    """Before a superseded delivery is undone, moves to its successor what the two share.

    Suppose that version 2 of a file is undone after version 3 has superseded it. The rows that both
    have were stored only once, under version 2, so they must move to version 3 or be lost. And the
    rows of version 1 that version 2 withdrew are missing from version 3 as well, so they now count
    as withdrawn by version 3.
    """
    run_sql(
        connection,
        "UPDATE tellings SET delivery = ? WHERE delivery = ? AND trading_day BETWEEN ? AND ? "
        "AND COALESCE(withdrawn_by, 0) <> ?",
        [
            successor.id,
            delivery.id,
            *map(str, (successor.first_day or date.max, successor.last_day or date.min)),
            successor.id,
        ],
    )
    update = "UPDATE tellings SET withdrawn_by = ? WHERE withdrawn_by = ?"
    run_sql(connection, update, [successor.id, delivery.id])


def undo_withdrawals(
    connection: Connection, reconciler: Reconciler, number: int, day: date | None
) -> Counter[date]:
    """Restores the rows that a delivery dropped from earlier versions, on this day or on all.

    Its own rows stay. Returns how many more trades stand on each day.
    """
    delivery = delivery_log.read_delivery(connection, number)
    days = map(str, (day or date.min, day or date.max))
    condition = "withdrawn_by = ? AND trading_day BETWEEN ? AND ?"
    if not (rows := source_rows.restore(connection, condition, number, *days)):
        raise InputError(f"delivery {number} has withdrawn no rows{f' of {day}' if day else ''}")
    reconciler.touch(rows)
    reconciler.run()

    delivery.withdrawn = max(delivery.withdrawn - len({row.key for row in rows}), 0)
    delivery_log.save(connection, delivery)
    restored = {row.delivery for row in rows}
    for old in delivery_log.replaced_by(connection, delivery):
        if old.id in restored and not old.overlaps(delivery):  # it was no version of the same file
            delivery_log.save(connection, replace(old, status=LOADED, replaced_by=None))
    standing: Counter[date] = Counter()
    for stack_day, counts in reconciler.changes.standing.items():
        standing[stack_day.day] += counts.total()
    return standing
