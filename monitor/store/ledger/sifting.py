"""Sorts an answer's rows into those known already, plain new trades, and those that need a fold.

Most rows are plain: no other row bears on them, so they go straight into `trades`.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from monitor.market.report_columns import ReportColumns, objects
from monitor.market.trade import CORRECTED, TAKEN_BACK, Action, TradeReport
from monitor.store.bulk import run_sql
from monitor.store.delivery_log import Delivery
from monitor.store.ledger.misread_rows import find_misread
from monitor.store.ledger.rules.identity import Arrival, Second, first_uids, identify
from monitor.store.ledger.rules.likeness import plain_id, price_band
from monitor.store.ledger.rules.rounding import seconds_beside
from monitor.store.ledger.tellings import but_for_other_ids, rows_during

FEWEST_ROWS = 200  # with fewer, looking at each is as quick

_WORTH_A_SPAN = 2000  # rows; in a small batch, one late report would have the whole day read
_ROWS_AT_ONCE = 20_000
_SECOND = np.timedelta64(1, "s")


Placed = tuple[Arrival, int]  # with its position in its answer


class Part(NamedTuple):
    """One day's rows of an answer or file, with their places in the whole."""

    reports: Sequence[TradeReport]
    positions: NDArray[np.intp]  # rising


class WithUids(NamedTuple):
    reports: ReportColumns
    uids: NDArray[np.object_]
    positions: NDArray[np.intp]


class Sifted(NamedTuple):
    """What of a part is to be recorded."""

    rows: WithUids  # a uid is filled in only where the row is plain
    plain: NDArray[np.intp]  # places in `rows`
    others: list[Placed]  # they become tellings
    new_count: int  # of both kinds, the rows that the delivery had not told before
    unfolded: set[Second]  # where they may change what stands

    def plain_trades(self) -> Iterator[WithUids]:
        """Some at a time, to spare memory."""
        reports, uids, positions = self.rows
        for start in range(0, len(self.plain), _ROWS_AT_ONCE):
            some = self.plain[start : start + _ROWS_AT_ONCE]
            yield WithUids(reports.take(some), uids[some], positions[some])


class _Stored(NamedTuple):
    """What is stored in the seconds that some rows fall in."""

    held: set[tuple[str, int]]  # the delivery's own uids and occurrences
    uids: set[str]  # of the plain trades that some delivery vouches for
    trades: dict[tuple[Second, int], list[tuple[str | None, str | None]]]  # by price band, the ids
    amended: set[Second]
    is_shared: bool  # with another delivery, which may round its times otherwise


def sift(
    connection: Connection, delivery: Delivery, day: date, part: Part, covering: set[int]
) -> Sifted:
    """`covering` are the deliveries that may have trades on the day already."""
    reports, positions = ReportColumns.of(part.reports), part.positions
    is_shared = bool(covering - {delivery.id})
    if (is_known := find_misread(connection, day, reports)).any():
        reports, positions = reports.take(~is_known), positions[~is_known]
    if delivery.name is not None and delivery.id in covering:
        is_left = ~_find_held(connection, delivery.id, day, reports)
        reports, positions = reports.take(is_left), positions[is_left]
    is_plain, uids = _find_unrelated(connection, reports, with_adjacent=is_shared)

    arrivals = identify(reports.take(~is_plain))
    stored = _look_around(connection, delivery.id, arrivals, is_shared=is_shared)
    rest = list(zip(arrivals, positions[~is_plain].tolist(), strict=True))
    plain, others, unfolded = _sort(rest, stored)
    places = np.searchsorted(positions, [position for _, position in plain])
    is_plain[places], uids[places] = True, [arrival.uid for arrival, _ in plain]

    untold = sum((arrival.uid, arrival.occurrence) not in stored.held for arrival, _ in others)
    rows = WithUids(reports, uids, positions)
    return Sifted(rows, np.flatnonzero(is_plain), others, int(is_plain.sum()) + untold, unfolded)


# By the column: the bulk of a large file.


def _find_held(
    connection: Connection, delivery: int, day: date, reports: ReportColumns
) -> NDArray[np.bool_]:
    """Which rows are trades that the delivery has, sharing no second or id with the rest."""
    if len(reports) < FEWEST_ROWS:
        return np.zeros(len(reports), bool)
    own = "SELECT uid FROM {} WHERE trading_day = ? AND delivery = ? AND {}"
    query = own.format("trades", "position IS NOT NULL") + " UNION ALL "
    query += own.format("tellings", "is_withdrawn = 0 AND action = 'trade'")
    held = {uid for (uid,) in run_sql(connection, query, [day.isoformat(), delivery] * 2)}
    uids = first_uids(reports)
    chosen = np.fromiter(map(held.__contains__, uids), bool, len(uids)) & ~_are_repeated(uids)
    seconds, rest = reports.column("executed_at").astype("datetime64[s]"), reports.take(~chosen)
    names = {*rest.values("source_id"), *rest.values("original_id")} - {None}
    chosen &= ~np.isin(seconds, seconds[~chosen])
    for field in ("source_id", "original_id") if names else ():
        chosen &= ~np.fromiter(map(names.__contains__, reports.values(field)), bool, len(uids))
    return chosen


def _find_unrelated(
    connection: Connection, reports: ReportColumns, *, with_adjacent: bool
) -> tuple[NDArray[np.bool_], NDArray[np.object_]]:
    """Which rows are trades with nothing stored in their second (or in those adjacent), and with
    no twin or namesake among the others; and the uids of those."""
    uids = np.full(len(reports), None, object)
    if len(reports) < FEWEST_ROWS:
        return np.zeros(len(reports), bool), uids
    seconds = reports.column("executed_at").astype("datetime64[s]")
    around = seconds + _SECOND * np.array([[-1], [0], [1]] if with_adjacent else [[0]])
    chosen = ~np.isin(around, _stored_seconds(connection, around)).any(axis=0)
    chosen &= np.array(reports.mapped("action", lambda action: action is Action.TRADE), bool)
    chosen &= ~_are_repeated(reports.values("source_id"))
    if chosen.any():
        own = first_uids(reports.take(chosen))
        uids[chosen] = objects(own)
        chosen[chosen] = ~_are_repeated(own)
    return chosen, uids


def _are_repeated(values: list[str | None] | list[str]) -> NDArray[np.bool_]:
    counts: Counter[Hashable] = Counter(filter(None, values))
    repeated = {value for value, count in counts.items() if count > 1}
    if not repeated:
        return np.zeros(len(values), bool)
    return np.fromiter(map(repeated.__contains__, values), bool, len(values))


def _stored_seconds(
    connection: Connection, seconds: NDArray[np.datetime64]
) -> NDArray[np.datetime64]:
    """Which of the seconds have rows, and perhaps some between them."""
    tables = ("trades", "tellings")
    if seconds.shape[-1] < _WORTH_A_SPAN:
        wanted = np.unique(seconds).astype(str).tolist()
        rows = [
            row
            for table in tables
            for row in rows_during(connection, table, "DISTINCT executed_at", wanted)
        ]
    else:
        query = "SELECT executed_at FROM {} WHERE executed_at >= ? AND executed_at < ?"
        span = [f"{edge}+00:00" for edge in (seconds.min(), seconds.max() + _SECOND)]
        rows = [row for table in tables for row in run_sql(connection, query.format(table), span)]
    return np.array(list({time[:19] for (time,) in rows}), "datetime64[s]")


# By the row: whatever shares a second or an id with another.


def _look_around(
    connection: Connection, delivery: int, arrivals: list[Arrival], *, is_shared: bool
) -> _Stored:
    stored = _Stored(set(), set(), defaultdict(list), set(), is_shared)
    seconds = {arrival.second for arrival in arrivals}
    _read_into(connection, stored, seconds, delivery, arrivals)
    if is_shared:
        new = [arrival for arrival in arrivals if arrival.uid not in stored.uids]
        beside = {second for arrival in new for second in seconds_beside(arrival.report)}
        _read_into(connection, stored, beside - seconds, delivery, new)
    return stored


def _read_into(
    connection: Connection,
    stored: _Stored,
    seconds: set[Second],
    delivery: int,
    arrivals: list[Arrival],
) -> None:
    times = {time for _, time in seconds}
    common = "symbol, executed_at, uid, delivery, price, numbering"
    for symbol, time, uid, by, price, numbering, name, position, status in rows_during(
        connection,
        "trades",
        f"{common}, NULLIF(trade_id, uid), position, status",
        times,
        but_for_other_ids([arrival.report for arrival in arrivals], len(times)),
    ):
        if (second := (symbol, time[:19])) in seconds:
            stored.trades[second, price_band(price)].append((numbering, name))
            if status not in TAKEN_BACK:
                stored.uids.add(uid)
            if status == CORRECTED:  # perhaps by a row of another second
                stored.amended.add(second)
            if by == delivery and position is not None:
                stored.held.add((uid, 1))
    columns = f"{common}, source_id, occurrence, action, is_withdrawn"
    for symbol, time, uid, by, price, numbering, name, *rest in rows_during(
        connection, "tellings", columns, times
    ):
        occurrence, action, is_withdrawn = rest
        if not is_withdrawn and (second := (symbol, time[:19])) in seconds:
            if action != Action.TRADE:
                stored.amended.add(second)
            elif uid not in stored.uids:
                stored.trades[second, price_band(price)].append((numbering, name))
            if by == delivery:
                stored.held.add((uid, occurrence))


def _sort(rows: list[Placed], stored: _Stored) -> tuple[list[Placed], list[Placed], set[Second]]:
    """The plain new trades, the other rows to record, and where to fold."""
    fresh = [row for row in rows if (row[0].uid, row[0].occurrence) not in stored.held]
    plain, others, contested, names = [], [], set(), set()
    namesakes = _namesakes(fresh)
    for row in fresh:
        uid, report, _, occurrence = arrival = row[0]
        second = arrival.second
        if report.action is not Action.TRADE:
            contested.add(second)
            names |= {report.source_id, report.original_id}
        elif occurrence > 1:
            names.add(report.source_id)
        elif uid in stored.uids:
            if second in stored.amended:
                contested.add(second)
        elif ((stored.trades or stored.amended) and _may_be_known(report, second, stored)) or (
            namesakes and (second, plain_id(report.source_id)) in namesakes
        ):
            contested.add(second)
        else:
            plain.append(row)
            continue
        others.append(row)
    unfolded = contested | ({arrival.second for arrival, _ in plain} & stored.amended)
    if others and len(fresh) < len(rows):
        # What a new row came together with shows twins from retellings, and the order of a
        # history. So its neighbours are recorded again.
        names.discard(None)
        for row in rows:
            arrival, report = row[0], row[0].report
            is_related = report.source_id in names or report.original_id in names
            if (arrival.uid, arrival.occurrence) in stored.held and (
                is_related or arrival.second in contested
            ):
                others.append(row)
                unfolded.add(arrival.second)
    return plain, others, unfolded


def _may_be_known(report: TradeReport, second: Second, stored: _Stored) -> bool:
    """Whether a trade of its second and about its price has no id that rules it out."""
    band, own = price_band(report.price), plain_id(report.source_id)
    beside = seconds_beside(report) if stored.is_shared else []
    return not stored.amended.isdisjoint(beside) or any(
        not (name and own and numbering == report.numbering and plain_id(name) != own)
        for when in (second, *beside)
        for near in (band - 1, band, band + 1)
        for numbering, name in stored.trades.get((when, near), ())
    )


def _namesakes(rows: list[Placed]) -> set[tuple[Second, str | None]]:
    """The ids that differing trades of one second share. They may be one, told in two ways."""
    ids = Counter(arrival.report.source_id for arrival, _ in rows)
    if len(ids) == len(rows) or ids.keys() == {None}:
        return set()
    places = Counter(
        (arrival.second, plain_id(name))
        for arrival, _ in rows
        if (name := arrival.report.source_id)
        and ids[name] > 1
        and arrival.occurrence == 1
        and arrival.report.action is Action.TRADE
    )
    return {place for place, count in places.items() if count > 1}
