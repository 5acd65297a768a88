"""Finds a delivery that seems to have stored trades a second time, as under a wrong zone."""

from collections import defaultdict
from datetime import date, datetime, timedelta
from typing import NamedTuple

from sqlalchemy import Connection

from monitor.market.trade import STANDING
from monitor.store import delivery_log
from monitor.store.bulk import run_sql
from monitor.store.delivery_log import Delivery, numbered
from monitor.store.ledger import tellings
from monitor.text import counted

_STANDS = f"status = '{STANDING}'"
_SAMPLE = 40
_HOUR = 3600
# In seconds. Sydney is up to 16 hours ahead of New York, and a source may round its times up.
_SHIFTS = [*range(-17 * _HOUR, 18 * _HOUR, _HOUR), -1, 1]


class Shift(NamedTuple):
    delivery: Delivery
    seconds: int  # by which it is later
    others: list[Delivery]

    def __str__(self) -> str:
        new, ids = self.delivery.id, [other.id for other in self.others]
        others = numbered(ids) + (f" ({self.others[0].title})" if len(ids) == 1 else "")
        hours, way = abs(self.seconds) // _HOUR, "later" if self.seconds > 0 else "earlier"
        advice = "If so, take one delivery back"
        if hours:
            how = f"shifted {counted(hours, 'hour')} {way}"
            advice = "If a time zone was wrong, take that delivery back"
        elif self.seconds:
            how = f"with some times a second {way}"
        else:
            how = "under other ids, or with another side or party"
        return (
            f"Delivery {new} looks like {others} {how}, so the same trades may now be "
            f"stored twice. {advice} with "
            f"`tba-monitor undo {ids[0]}` or `tba-monitor undo {new}`."
        )


def find_shift(connection: Connection, delivery: Delivery) -> Shift | None:
    """Whether its new trades seem to be those of other deliveries: whole hours or a second apart,
    or at the same times and yet not matched."""
    if not (delivery.stored and delivery.first_day and delivery.last_day):
        return None
    span = _neighbours(delivery.first_day)[0], _neighbours(delivery.last_day)[1]
    others = {d.id: d for d in delivery_log.overlapping(connection, *span) if d.id != delivery.id}
    edges = [day for d in others.values() for day in (d.first_day, d.last_day) if day]
    if not edges:
        return None
    columns = "symbol, executed_at, price, size, delivery"
    query = f"SELECT {columns} FROM trades WHERE trading_day BETWEEN ? AND ? AND delivery = ?"
    query += f" AND {_STANDS}"
    # The days that the others share for certain, and failing that those beside them.
    for first, last in ((min(edges), max(edges)), span):
        days = max(first, delivery.first_day), min(last, delivery.last_day)
        if rows := run_sql(connection, f"{query} LIMIT 20000", [*map(str, days), delivery.id]):
            break
    sample = rows[:: max(len(rows) // _SAMPLE, 1)]
    wanted = {
        (
            symbol,
            (datetime.fromisoformat(time) - timedelta(seconds=shift)).isoformat()[:19],
            round(price, 4),
            size,
        ): shift
        for symbol, time, price, size, _ in sample
        for shift in _SHIFTS
    }
    matches: dict[int, list[int]] = defaultdict(list)
    for symbol, time, price, size, by in tellings.rows_during(
        connection, "trades", columns, (key[1] for key in wanted), (_STANDS, ())
    ):
        if by in others and (key := (symbol, time[:19], round(price, 4), size)) in wanted:
            matches[wanted.pop(key)].append(by)
    shift, found = max(matches.items(), key=lambda match: len(match[1]), default=(0, []))
    is_same_file = any(others[by].digest == delivery.digest for by in found)
    if len(found) < (1 if is_same_file else max(len(sample) / 3, 2)):
        return None
    return Shift(delivery, shift, [others[by] for by in sorted(set(found))])


def _neighbours(day: date) -> tuple[date, date]:
    return day - timedelta(days=1), day + timedelta(days=1)
