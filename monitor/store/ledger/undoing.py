"""Takes a delivery back: its tellings go, and what they bore on is folded again."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from datetime import date, datetime
from functools import cache
from typing import NamedTuple

from sqlalchemy import Connection

from monitor.errors import InputError
from monitor.market.trade import RETOLD, STANDING, UNDONE
from monitor.store import delivery_log
from monitor.store.bulk import rows_among, run_sql
from monitor.store.delivery_log import LOADED, Delivery
from monitor.store.ledger import tellings
from monitor.store.ledger.dealers import pair_day
from monitor.store.ledger.refolding import Changes, delete_trades, refold
from monitor.store.ledger.rules.identity import Second
from monitor.store.ledger.tellings import second_of_row
from monitor.store.rejects import forget_rejects
from monitor.store.stack_days import StackDay

_OWN = "trading_day = ? AND delivery = ?"


class Undoing(NamedTuple):
    """What an undo did. The counts are of standing trades."""

    delivery: Delivery  # as it was
    gone: int
    restored: int  # those that its amendments, or it as a reissue, had withdrawn
    shared: int  # those that stay, since another delivery brought them too
    flagged: int  # this and the next two are of those that went
    announced: int
    reviewed: int
    reinstated: list[Delivery]  # the earlier versions that it had replaced


def undo(
    connection: Connection,
    number: int,
    stack_of: Callable[[str], str],
    changes: Changes,
    now: datetime,
) -> Undoing:
    delivery = delivery_log.read_delivery(connection, number)
    if delivery.status == UNDONE:
        raise InputError(f"delivery {number} was undone already")
    earlier = sorted(delivery_log.replaced_by(connection, delivery), key=lambda d: d.last_answer)
    reinstated = earlier if delivery.status == LOADED else []
    days = sorted(
        {day for d in (delivery, *earlier) for day in delivery_log.days_of(connection, d)}
    )
    before, copies = _having(connection, days, STANDING), _having(connection, days, RETOLD)
    own = _terms(connection, days, delivery)
    own_standing = (own & _terms(connection, days, None)).total()
    seconds = {day: _take_out(connection, day, delivery, earlier, changes) for day in days}
    for old in earlier:
        old.status, old.replaced_by = delivery.status, delivery.replaced_by
        delivery_log.save(connection, old)
    delivery_log.save(
        connection, replace(delivery, status=UNDONE, replaced_by=None, updated_at=now)
    )
    forget_rejects(connection, number)
    for day in days:
        refold(connection, seconds[day], stack_of, changes)
    for day in {*days, *(place.day for place in changes.rewritten)}:
        pair_day(connection, day, None, changes)

    after = _having(connection, days, STANDING)
    gone = [marks for row, marks in before.items() if row not in after]
    net = sum(sum(counts.values()) for counts in changes.standing.values())
    elsewhere = net + len(before) - len(after)  # how many more stand on other days
    heirs = min(len(after.keys() & copies.keys()), len(gone))  # they stand in for rows that went
    return Undoing(
        delivery,
        len(gone) - heirs + max(-elsewhere, 0),
        len(after.keys() - before.keys()) - heirs + max(elsewhere, 0),
        max((own & _terms(connection, days, None)).total(), own_standing - len(gone) + heirs),
        sum(flagged for flagged, _, _ in gone),
        sum(announced for _, announced, _ in gone),
        sum(reviewed for _, _, reviewed in gone),
        reinstated,
    )


def _having(
    connection: Connection, days: list[date], status: str
) -> dict[str, tuple[bool, bool, bool]]:
    """Each trade of this status, and whether it was flagged, announced and reviewed."""
    query = (
        "SELECT id, executed_at, id IN (SELECT trade FROM alerted_trades), "
        "id IN (SELECT trade FROM reviews), (SELECT is_anomaly FROM scores WHERE trade = id) "
        "FROM trades WHERE status = ? AND trading_day IN"
    )
    rows = rows_among(connection, query, map(str, days), status)
    return {
        _name(row, time): _marks(bool(flagged), bool(announced), bool(reviewed))
        for row, time, announced, reviewed, flagged in rows
    }


def _name(row: int, time: str) -> str:
    return f"{row} {time[:19]}"  # SQLite gives the id of a deleted row to the next


@cache
def _marks(flagged: bool, announced: bool, reviewed: bool) -> tuple[bool, bool, bool]:
    return flagged, announced, reviewed


def _terms(connection: Connection, days: list[date], delivery: Delivery | None) -> Counter[int]:
    """A hash of each trade that the delivery told of, or else of each that stands."""
    columns = "SELECT uid, symbol, executed_at, price"
    found: Counter[int] = Counter()
    for day in days:
        if delivery:
            query = (
                f"{columns} FROM trades WHERE {_OWN} AND position IS NOT NULL UNION {columns} "
                f"FROM tellings WHERE {_OWN} AND action IN ('trade', 'correction')"
            )
            rows = run_sql(connection, query, [str(day), delivery.id] * 2)
        else:
            query = f"{columns} FROM trades WHERE trading_day = ? AND status = ?"
            rows = run_sql(connection, query, [str(day), STANDING])
        found.update(hash((symbol, time[:19], round(price, 2))) for _, symbol, time, price in rows)
    return found


def _take_out(
    connection: Connection, day: date, delivery: Delivery, earlier: list[Delivery], changes: Changes
) -> set[Second]:
    """Removes the delivery's tellings of one day. Returns the seconds to fold again."""
    own = [day.isoformat(), delivery.id]

    def seconds_of(condition: str, *values: object) -> set[Second]:
        query = f"SELECT symbol, executed_at FROM tellings WHERE trading_day = ? AND {condition}"
        return set(map(second_of_row, run_sql(connection, query, [own[0], *values])))

    # Any amendment's meaning may have hung on a row that goes.
    seconds = seconds_of("(delivery = ? OR action <> 'trade')", delivery.id)
    # So may a trade's being retold in the next second.
    retold = "SELECT symbol, executed_at FROM trades WHERE trading_day = ? AND status = ?"
    seconds.update(map(second_of_row, run_sql(connection, retold, [own[0], RETOLD])))
    for old in earlier:
        for table in ("trades", "tellings"):
            inherited = f"UPDATE {table} SET delivery = ? WHERE {_OWN} AND answer <= ?"
            last = min(old.last_answer, delivery.first_answer - 1)
            run_sql(connection, inherited, [old.id, *own, last])
        if delivery.status == LOADED:
            seconds |= seconds_of("delivery = ? AND is_withdrawn = 1", old.id)
            run_sql(
                connection, f"UPDATE tellings SET is_withdrawn = 0 WHERE {_OWN}", [own[0], old.id]
            )

    # Trades that nothing else refers to, as most are, need no folding.
    busy = seconds_of("1 = 1")
    referred = " OR ".join(
        f"EXISTS (SELECT 1 FROM {table} WHERE trade = trades.id)"
        for table in ("amendments", "reviews", "alerted_trades")
    )
    query = (
        f"SELECT id, symbol, executed_at, stack, status, {referred} FROM trades "
        f"WHERE {_OWN} AND position IS NOT NULL"
    )
    plain, entangled = [], []
    for row, symbol, time, stack, status, is_referred in run_sql(connection, query, own):
        if is_referred or (symbol, time[:19]) in busy:
            entangled.append(row)
            seconds.add((symbol, time[:19]))
        else:
            plain.append(row)
            changes.remove(StackDay(stack, day), symbol, was_standing=status == STANDING)
    tellings.set_apart(connection, entangled)
    run_sql(connection, f"DELETE FROM tellings WHERE {_OWN}", own)
    delete_trades(connection, plain)
    return seconds
