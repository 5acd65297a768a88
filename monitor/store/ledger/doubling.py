"""Finds a delivery that seems to have stored trades a second time, as under a wrong time zone."""

from collections import defaultdict
from datetime import datetime, timedelta

from sqlalchemy import Connection

from monitor.market.instruments import parse_terms
from monitor.market.trade import STANDING
from monitor.store import delivery_log
from monitor.store.bulk import run_sql
from monitor.store.delivery_log import Delivery, numbered
from monitor.store.ledger.rules.likeness import SECOND
from monitor.text import counted

_SAMPLE = 40  # trades
_HOUR = 3600
# In seconds. Sydney is up to 16 hours ahead of New York, and a source may round its times up.
_SHIFTS = [*range(-17 * _HOUR, 18 * _HOUR, _HOUR), -1, 1]
_TERMS = "SELECT symbol, executed_at, price, size, delivery FROM trades"
# Finds the standing trades, at either of two times, that came from an earlier import of the same
# file and are missing from the new delivery. The name shows that the file is the same. A pipe has
# no real name, so it is taken to match any file; it is recognised by having no size.
_NO_LONGER_IN_THE_FILE = """
SELECT earlier.id, t.symbol
FROM trades t JOIN deliveries earlier ON earlier.id = t.delivery, deliveries later
WHERE t.executed_at IN (?, ?) AND t.status = ? AND later.id = ? AND earlier.id < later.id
    AND earlier.status = 'loaded' AND earlier.name IS NOT NULL
    AND (earlier.name = later.name OR earlier.size IS NULL OR later.size IS NULL)
    AND NOT EXISTS (
        SELECT 1 FROM tellings r
        WHERE r.trading_day = t.trading_day AND r.symbol = t.symbol AND r.uid = t.uid
            AND r.delivery = ?
    )
"""
# Earlier releases counted a workbook's dates from 1900 even where it said 1904.
_FROM_1900_TO_1904 = timedelta(days=1462)

_Sample = list[tuple[str, str, float, float, int]]  # rows of `_TERMS`


def doubling_warning(connection: Connection, delivery: Delivery) -> str | None:
    """What to tell the user, if a third of the delivery's new trades seem to be stored already."""
    sample = _sample(connection, delivery)
    return _shifted_copy(connection, delivery, sample) or _other_terms(connection, delivery, sample)


def _shifted_copy(connection: Connection, delivery: Delivery, sample: _Sample) -> str | None:
    """Looks for other deliveries' trades with the same symbols, prices and sizes.

    Their times may be equal, whole hours or a second apart, or equal but for their seconds.
    """
    # The other deliveries, by the shift in seconds. None means that one side lost its seconds.
    matches: dict[int | None, list[int]] = defaultdict(list)
    during = " OR ".join(["(executed_at >= ? AND executed_at < ?)"] * (len(_SHIFTS) + 1))
    query = f"{_TERMS} WHERE ({during}) AND symbol = ? AND status = ? AND delivery <> ?"
    for symbol, time, price, size, _ in sample:
        moment = datetime.fromisoformat(time).replace(microsecond=0)
        minute = moment.replace(second=0)
        spans = [(minute, 60), *((moment - shift * SECOND, 1) for shift in _SHIFTS)]
        edges = [(start + n * SECOND).isoformat() for start, length in spans for n in (0, length)]
        found: dict[int | None, int] = {}
        for row in run_sql(connection, query, [*edges, symbol, STANDING, delivery.id]):
            _, other_time, other_price, other_size, other = row
            then = datetime.fromisoformat(other_time).replace(microsecond=0)
            if other_size == size and abs(other_price - price) < 1e-4:
                if (shift := (moment - then) // SECOND) in _SHIFTS:
                    found[shift] = other
                if then != moment and minute in (then, moment) and then.replace(second=0) == minute:
                    found[None] = other
        for key, other in found.items():
            matches[key].append(other)
    seconds, ids = max(matches.items(), key=lambda match: len(match[1]), default=(0, []))
    others = _deliveries(connection, ids)
    is_same_file = any(other.digest == delivery.digest for other in others)
    if len(ids) < (1 if is_same_file else max(len(sample) / 3, 2)):
        return None
    way, advice = "later" if (seconds or 0) > 0 else "earlier", "If so, take one delivery back"
    if seconds is None:
        how = "with the seconds cut from one's times, as when Excel saves a file"
    elif hours := abs(seconds) // _HOUR:
        how = f"shifted {counted(hours, 'hour')} {way}"
        advice = "If a time zone was wrong, take that delivery back"
    elif seconds:
        how = f"with some times a second {way}"
    else:
        how = "under other ids, or with another side or party"
    undoing = f"`tba-monitor undo {others[0].id}` or `tba-monitor undo {delivery.id}`"
    return _warning(delivery, others, how, f"{advice} with {undoing}")


def _other_terms(connection: Connection, delivery: Delivery, sample: _Sample) -> str | None:
    """Looks for new trades that repeat an earlier import of the same file, with other terms.

    Suppose that the file once gave a trade at 10:00:05 for 101-16, and now gives one in the same
    coupon at 10:00:05 for 101-08 instead. Either the file was corrected, or an earlier release
    misread it. Both trades now stand, so the user must be told.

    This is needed only for a pipe, or a file that has changed. A file with the very same bytes
    replaces its old reading by itself.
    """
    ids = []
    for symbol, time, *_ in sample:
        from_1900 = (datetime.fromisoformat(time) - _FROM_1900_TO_1904).isoformat()
        values = [time, from_1900, STANDING, delivery.id, delivery.id]
        found = run_sql(connection, _NO_LONGER_IN_THE_FILE, values)
        ids += [other for other, name in found if _coupon(name) == _coupon(symbol)][:1]
    if not ids or len(ids) < len(sample) / 3:
        return None
    others = _deliveries(connection, ids)
    advice = (
        "If the file was corrected, or an earlier release misread it, take the old version back "
        f"with `tba-monitor undo {others[0].id}`"
    )
    return _warning(delivery, others, "with other prices, sizes, symbols or years", advice)


def _coupon(symbol: str) -> object:
    """The program and the coupon, which are the same however a symbol is spelt."""
    terms = parse_terms(symbol)
    return (terms.ticker, terms.coupon) if terms else symbol


def _deliveries(connection: Connection, ids: list[int]) -> list[Delivery]:
    return [delivery_log.read_delivery(connection, number) for number in sorted(set(ids))]


def _warning(delivery: Delivery, others: list[Delivery], how: str, advice: str) -> str:
    title = f" ({others[0].title})" if len(others) == 1 else ""
    return (
        f"Delivery {delivery.id} looks like {numbered([other.id for other in others])}{title} "
        f"{how}, so the same trades may now be stored twice. {advice}."
    )


def _sample(connection: Connection, delivery: Delivery) -> _Sample:
    """Some of its standing trades, if possible from days that other deliveries have too."""
    if not (delivery.stored and delivery.first_day and delivery.last_day):
        return []
    day = timedelta(days=1)
    span = delivery.first_day - day, delivery.last_day + day
    shared = delivery_log.span_of_others(connection, delivery, *span)
    query = (
        f"{_TERMS} WHERE trading_day BETWEEN ? AND ? AND delivery = ? AND status = ? LIMIT 20000"
    )
    for days in (shared or span, span):
        if rows := run_sql(connection, query, [*map(str, days), delivery.id, STANDING]):
            return list(rows[:: max(len(rows) // _SAMPLE, 1)])
    return []
