"""Both dealers report a trade between them. One report stands, and the other is `mirrored`."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection
from datetime import date, datetime, timedelta
from typing import NamedTuple

from sqlalchemy import Connection

from monitor.market.times import trading_day
from monitor.market.trade import MIRRORED, STANDING, TradeReport
from monitor.store.bulk import rows_among, run_sql, update_rows
from monitor.store.ledger import tellings
from monitor.store.ledger.refolding import Changes, may_mirror
from monitor.store.ledger.rules.identity import Second
from monitor.store.ledger.rules.likeness import differences_but_time
from monitor.store.stack_days import StackDay
from monitor.store.tables import MAY_MIRROR, trades

# How far apart the two dealers' clocks may be.
_IF_UNPUBLISHED = timedelta(minutes=15)  # FINRA itself says that this is a second report
_IN_FINRAS_FILES = timedelta(minutes=1)
_SECOND = timedelta(seconds=1)
_SYMBOL, _PRICE, _SIDE = map(tellings.COLUMNS.index, ("symbol", "price", "side"))


class _Report(NamedTuple):
    id: int
    stack: str
    status: str
    uid: str
    terms: TradeReport


def pair_dealers(connection: Connection, seconds: Collection[Second], changes: Changes) -> None:
    """Pairs afresh the reports of each symbol and day that a change in these seconds bears on."""
    if not seconds:
        return
    first, last = (_moment(pick(second for _, second in seconds)) for pick in (min, max))
    query = f"SELECT symbol, executed_at, disseminated, numbering {_suspects(connection)}"
    query += " AND executed_at BETWEEN ? AND ?"
    span = [(first - _IF_UNPUBLISHED).isoformat(), (last + _IF_UNPUBLISHED + _SECOND).isoformat()]
    if not (suspects := run_sql(connection, query, span)):
        return
    changed: dict[str, list[str]] = defaultdict(list)
    for symbol, second in sorted(seconds):
        changed[symbol].append(second)
    places = set()
    for symbol, time, disseminated, numbering in suspects:
        times, moment = changed[symbol], _moment(time[:19])
        slack = _slack(None if disseminated is None else False, numbering)
        at = bisect_left(times, (moment - slack).isoformat()[:19])
        if at < len(times) and _moment(times[at]) <= moment + slack:
            places.add((symbol, trading_day(moment)))
    days: dict[date, set[str]] = defaultdict(set)
    for symbol, day in places:
        days[day].add(symbol)
    for day, symbols in days.items():
        pair_day(connection, day, symbols, changes)


def _suspects(connection: Connection) -> str:
    """The reports that may be mirrors. One of a plain file needs a partner in its own second."""
    if connection.dialect.name == "sqlite":
        start = "substr(t.executed_at, 1, 19)"
        end = f"{start} || '~'"
    else:
        start = "date_trunc('second', t.executed_at)"
        end = f"{start} + interval '1 second'"
    return (
        f"FROM trades t WHERE {MAY_MIRROR} AND (status = '{MIRRORED}' OR disseminated = 0 "
        "OR numbering IS NOT NULL OR EXISTS (SELECT 1 FROM trades o "
        f"WHERE o.executed_at >= {start} AND o.executed_at < {end} AND o.symbol = t.symbol "
        "AND o.side = 'S' AND o.contra_party IN ('D', 'T') AND ABS(o.price - t.price) < 0.001))"
    )


def _moment(second: str) -> datetime:
    return datetime.fromisoformat(f"{second}+00:00")


def _slack(disseminated: bool | None, numbering: str | None) -> timedelta:
    if disseminated is False:
        return _IF_UNPUBLISHED
    return _IN_FINRAS_FILES if numbering else timedelta(0)


def pair_day(connection: Connection, day: date, symbols: set[str] | None, changes: Changes) -> None:
    """Pairs afresh the day's reports of these symbols, or of all."""
    if symbols is None:
        query = f"SELECT DISTINCT symbol {_suspects(connection)} AND trading_day = ?"
        symbols = {symbol for (symbol,) in run_sql(connection, query, [day.isoformat()])}
    query = (
        f"SELECT {tellings.TOLD_BY_TRADE}, id, stack, status FROM trades WHERE trading_day = ? "
        "AND contra_party IN ('D', 'T') AND side IN ('B', 'S') AND status IN (?, ?) AND symbol IN"
    )
    alike = defaultdict(list)
    for row in rows_among(connection, query, symbols, day.isoformat(), STANDING, MIRRORED):
        alike[row[_SYMBOL], round(row[_PRICE], 3)].append(row)
    restated = []
    for rows in alike.values():
        is_one_sided = len({row[_SIDE] for row in rows}) == 1
        if is_one_sided and all(status == STANDING for *_, status in rows):
            continue
        reports = []
        for *told, number, stack, status in rows:
            telling = tellings.as_telling(told)
            reports.append(_Report(number, stack, status, telling.uid, telling.report))
        mirrors = _mirrors(reports)
        for report in reports:
            if (status := MIRRORED if report.id in mirrors else STANDING) != report.status:
                restated.append((status, report.id))
                place = StackDay(report.stack, day)
                changes.rewritten.add(place)
                changes.standing[place][report.terms.symbol] += 1 if status == STANDING else -1
    update_rows(connection, trades, ["status"], restated)


def _mirrors(reports: list[_Report]) -> set[int]:
    """Of reports at one price, those that repeat another. The nearest in time pair first."""
    reports = sorted(reports, key=lambda report: report.terms.executed_at)
    times = [report.terms.executed_at for report in reports]
    pairs = []
    for mirror in reports:
        terms = mirror.terms
        if may_mirror(terms):
            slack = _slack(terms.disseminated, terms.numbering)
            second = terms.executed_at.replace(microsecond=0)
            edges = (bisect_left(times, at) for at in (second - slack, second + slack + _SECOND))
            pairs += [
                (
                    abs(other.terms.executed_at - terms.executed_at),
                    mirror.uid,
                    other.uid,
                    mirror.id,
                    other.id,
                )
                for other in reports[slice(*edges)]
                if _is_other_side(terms, other.terms)
            ]
    mirrors, used = set(), set[int]()
    for *_, mirror_id, other_id in sorted(pairs):
        if mirror_id not in used and other_id not in used:
            mirrors.add(mirror_id)
            used |= {mirror_id, other_id}
    return mirrors


def _is_other_side(mirror: TradeReport, other: TradeReport) -> bool:
    if mirror.side == other.side or (other.disseminated is False and mirror.side == "S"):
        return False
    one_sided = mirror._replace(side=None, reporting_party=None, contra_party=None)
    return not differences_but_time(one_sided, other)
