"""Finds and reads the stored rows that bear on some others, so that only those are folded."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime, timedelta
from functools import partial
from typing import Any, NamedTuple

from sqlalchemy import Connection

from monitor.market.times import trading_day
from monitor.market.trade import STANDING, WITHDRAWALS, Action, TradeReport
from monitor.store import delivery_log
from monitor.store.bulk import RawRow, rows_among, run_sql
from monitor.store.ledger import tellings
from monitor.store.ledger.rules import guessing
from monitor.store.ledger.rules.citing import REACH, bearing, cited_id
from monitor.store.ledger.rules.entries import UNRECORDED, Telling
from monitor.store.ledger.rules.identity import TERMS, Second, second_of
from monitor.store.ledger.rules.likeness import plain_id, price_band
from monitor.store.ledger.rules.rounding import differ_by_rounding, seconds_beside
from monitor.store.ledger.tellings import COLUMNS, TOLD, TOLD_BY_TRADE, as_telling, second_of_row
from monitor.store.stack_days import StackDay

_TOLD_FIRST = ("uid", "trading_day", "delivery", "source", "received_at")
TRADE_COLUMNS = (*TERMS, *_TOLD_FIRST, "trade_id", "is_special", "is_correction")
AMENDMENT_COLUMNS = (
    *(*TERMS, *_TOLD_FIRST),
    *("action", "source_id", "original_id", "original_reported_on", "target_id", "trade"),
)
_SYMBOL, _PRICE, _SIZE = map(COLUMNS.index, ("symbol", "price", "size"))
_DAY, _REPORTED_ON, _SOURCE_ID, _CITED_ON, _TARGET_ID = map(
    COLUMNS.index, ("trading_day", "reported_on", "source_id", "original_reported_on", "target_id")
)
# The call keeps SQLite on the index of ids; on that of days it would read a month of trades.
_WITHIN = "COALESCE(trading_day, trading_day) BETWEEN ? AND ?"
_ACTIVE = f"SELECT {TOLD} FROM tellings WHERE is_withdrawn = 0"
_PLAIN = f"SELECT {TOLD_BY_TRADE} FROM trades WHERE position IS NOT NULL"


class TradeRow(NamedTuple):
    """A row of `trades`."""

    id: int
    stack: str
    status: str
    values: tuple[Any, ...]  # TRADE_COLUMNS
    telling: Telling  # its terms, as if it were one
    is_telling: bool

    @property
    def place(self) -> StackDay:
        return StackDay(self.stack, trading_day(self.telling.report.executed_at))


class AmendmentRow(NamedTuple):
    """A row of `amendments`."""

    id: int
    values: tuple[Any, ...]  # AMENDMENT_COLUMNS

    @property
    def uid(self) -> str:
        return str(self.values[len(TERMS)])

    @property
    def trade(self) -> int | None:
        """The row of `trades` that it withdrew."""
        return self.values[-1]


class Neighbourhood:
    """The stored rows of some seconds, and of all that bear on them."""

    def __init__(self, connection: Connection, seconds: Iterable[Second]) -> None:
        self._connection = connection
        self.told: dict[Second, list[Telling]] = {}
        self.withdrawn: set[str] = set()  # the uids that a replaced file told
        self.rows: dict[Second, list[TradeRow]] = defaultdict(list)
        self.amendments: dict[Second, list[AmendmentRow]] = defaultdict(list)
        self._bystanders: dict[int, tuple[str | None, float]] = {}  # by row, its id and price
        self._names: set[str | None] = set()  # that the tellings bear or cite
        self._prices: set[float] = set()  # of amendments that cite none
        self._targets: set[int | None] = set()  # rows that amendments or rounding bear on
        wanted = set(seconds)
        while wanted or self._targets & self._bystanders.keys():
            reports, rows = self._read_told(wanted)
            rows += self._called_in()
            reports += self._read_trades(rows)
            reports = list(set(reports))
            linked = {*self._linked_by_id(reports), *self._linked_by_terms(reports)}
            linked.update(self._linked_by_rounding(wanted, reports))
            wanted = {*linked, *self._linked_so_far(wanted, rows)} - self.told.keys()

    def _read_told(self, seconds: set[Second]) -> tuple[list[TradeReport], list[int]]:
        """Reads the tellings and amendments. Gives their reports, and the trades to be read."""
        self.told |= {second: [] for second in seconds}
        during = partial(tellings.rows_during, self._connection, seconds={s for _, s in seconds})
        for *row, is_withdrawn in during("tellings", f"{TOLD}, is_withdrawn"):
            if (second := second_of_row(row)) in seconds:
                telling = as_telling(row)
                self._names |= {plain_id(row[_SOURCE_ID]), plain_id(row[_TARGET_ID])}
                if is_withdrawn:
                    self.withdrawn.add(telling.uid)
                else:
                    self.told[second].append(telling)
                if telling.report.action is not Action.TRADE and not row[_TARGET_ID]:
                    self._prices.add(telling.report.price)
        for *row, number in during("amendments", f"{', '.join(AMENDMENT_COLUMNS)}, id"):
            if (second := second_of_row(row)) in seconds:
                self.amendments[second].append(amendment := AmendmentRow(number, tuple(row)))
                self._targets.add(amendment.trade)

        # A busy second of the feed has many trades that none of its amendments can mean.
        series = {second: _one_series(self.told[second]) for second in seconds}
        is_plain = f"position IS NOT NULL AND status = '{STANDING}' AND trade_id <> uid"
        columns = (
            f"symbol, executed_at, id, CASE WHEN {is_plain} THEN numbering END, trade_id, price"
        )
        rows = []
        for symbol, time, number, numbering, name, price in during("trades", columns):
            if (second := (symbol, time[:19])) in seconds:
                if numbering and numbering == series[second]:
                    self._bystanders[number] = plain_id(name), price
                else:
                    rows.append(number)
        return [telling.report for second in seconds for telling in self.told[second]], rows

    def _called_in(self) -> list[int]:
        """The bystanders that prove not to be."""
        rows = [
            row
            for row, (name, price) in self._bystanders.items()
            if name in self._names or price in self._prices or row in self._targets
        ]
        for row in rows:
            del self._bystanders[row]
        return rows

    def _read_trades(self, ids: list[int]) -> list[TradeReport]:
        own = "id, stack, status, trade_id, is_special, is_correction"
        query, reports = f"SELECT {TOLD_BY_TRADE}, {own} FROM trades WHERE id IN", []
        for *row, number, stack, status, name, special, corrects in rows_among(
            self._connection, query, ids
        ):
            told, second = as_telling(row), second_of_row(row)
            first = told.uid, row[_DAY], told.delivery, told.source, told.received_at
            values = (*row[: len(TERMS)], *first, name, special, corrects)
            is_telling = told.position is not None
            self.rows[second].append(TradeRow(number, stack, status, values, told, is_telling))
            if is_telling:
                self.told[second].append(told)
                reports.append(told.report)
        return reports

    def _linked_so_far(self, seconds: set[Second], rows: list[int]) -> Iterator[Second]:
        """The amendments that have withdrawn these rows, and the rows that these have withdrawn."""
        query = "SELECT symbol, executed_at FROM amendments WHERE trade IN"
        yield from map(second_of_row, rows_among(self._connection, query, rows))
        targets = [row.trade for second in seconds for row in self.amendments[second] if row.trade]
        query = "SELECT symbol, executed_at FROM trades WHERE id IN"
        yield from map(second_of_row, rows_among(self._connection, query, targets))

    def _linked_by_id(self, reports: list[TradeReport]) -> Iterator[Second]:
        yield from amendments_naming(self._connection, reports)
        naming = _by_name((cited_id(report), report) for report in reports)
        if naming:
            keys, days = _keys(naming, "original_reported_on"), _reach(reports)
            for query, name_at in (
                (f"{_PLAIN} AND {_WITHIN} AND trade_id IN", _SOURCE_ID),
                (f"{_ACTIVE} AND {_WITHIN} AND source_id IN", _SOURCE_ID),
                (f"{_ACTIVE} AND {_WITHIN} AND action = 'correction' AND target_id IN", _TARGET_ID),
            ):
                for row in rows_among(self._connection, query, naming, *days):
                    if _is_near(row, row[name_at], keys) and second_of_row(row) not in self.told:
                        version = as_telling(row).report
                        if version.action not in WITHDRAWALS and any(
                            bearing(amendment, version) for amendment in naming[row[name_at]]
                        ):
                            yield second_of_row(row)

    def _linked_by_rounding(
        self, seconds: set[Second], reports: list[TradeReport]
    ) -> Iterator[Second]:
        days = {trading_day(datetime.fromisoformat(f"{time}+00:00")) for _, time in seconds}
        days |= {trading_day(report.executed_at) for report in reports}
        if all(len(delivery_log.covering(self._connection, day)) < 2 for day in days):
            return
        # A row that nothing tells of any longer may have kept another from standing.
        stored = (row.telling.report for second in seconds for row in self.rows[second])
        beside = defaultdict(list)
        for report in {*reports, *stored}:
            for second in seconds_beside(report):
                beside[second, price_band(report.price)].append(report)
        times = {time for (_, time), _ in beside}
        for table, columns in (("trades", f"{TOLD_BY_TRADE}, id"), ("tellings", f"{TOLD}, 0")):
            for *row, number in tellings.rows_during(self._connection, table, columns, times):
                second, band = second_of_row(row), price_band(row[_PRICE] or 0)
                near = [r for step in (-1, 0, 1) for r in beside.get((second, band + step), ())]
                if near and any(differ_by_rounding(r, as_telling(row).report) for r in near):
                    self._targets.add(number)
                    yield second

    def _linked_by_terms(self, reports: list[TradeReport]) -> Iterator[Second]:
        yield from amendments_guessing_at(self._connection, reports)
        for reversal in reports:
            if reversal.action is Action.REVERSAL and guessing.is_adrift(
                reversal, (telling.report for telling in self.told[second_of(reversal)])
            ):
                terms = [trading_day(reversal.executed_at).isoformat(), reversal.symbol]
                for query in (_PLAIN, _ACTIVE):
                    for row in run_sql(
                        self._connection,
                        f"{query} AND trading_day = ? AND symbol = ? AND price = ?",
                        [*terms, reversal.price],
                    ):
                        if guessing.may_concern(reversal, as_telling(row).report):
                            yield second_of_row(row)


def _one_series(told: list[Telling]) -> str | None:
    """The numbering of all these tellings, if ids alone decide which trades they bear on."""
    numberings = {telling.report.numbering for telling in told}
    is_decided = all(
        report.source_id
        if report.action is Action.TRADE
        else report.original_id or report.action is not Action.CORRECTION
        for report in (telling.report for telling in told)
    )
    return numberings.pop() if is_decided and len(numberings) == 1 else None


def amendments_naming(connection: Connection, reports: Sequence[TradeReport]) -> Iterator[Second]:
    """Where there are amendments whose ids may mean any of these trades and corrections."""
    bearers = _by_name(
        (name, report)
        for report in reports
        if report.action not in WITHDRAWALS
        for name in (report.source_id, report.original_id)
    )
    if not bearers:
        return
    query = f"{_ACTIVE} AND {_WITHIN} AND target_id IN"
    rows = list(rows_among(connection, query, bearers, *_reach(reports)))
    keys = _keys({row[_TARGET_ID]: bearers[row[_TARGET_ID]] for row in rows}, "reported_on")
    for row in rows:
        if _is_near(row, row[_TARGET_ID], keys):
            amendment = as_telling(row).report
            if any(bearing(amendment, version) for version in bearers[row[_TARGET_ID]]):
                yield second_of_row(row)


def amendments_guessing_at(
    connection: Connection, reports: Sequence[TradeReport]
) -> Iterator[Second]:
    """Where there are amendments whose terms may mean any of these rows, at another time."""
    if not reports:
        return
    days = {trading_day(pick(r.executed_at for r in reports)) for pick in (min, max)}
    if len(days) > 1:
        days = {trading_day(report.executed_at) for report in reports}
    query = f"{_ACTIVE} AND trading_day = ? AND action = 'reversal'"
    rows = [row for day in days for row in run_sql(connection, query, [str(day)])]
    unnamed = (r for r in reports if r.action is not Action.TRADE and not cited_id(r))
    reach = range(-guessing.WRONG_DATE.days, guessing.WRONG_DATE.days + 1)
    around = {str(trading_day(r.executed_at) + timedelta(n)) for r in unnamed for n in reach}
    query = f"{_ACTIVE} AND action IN ('cancel', 'correction') AND target_id IS NULL"
    rows += rows_among(connection, f"{query} AND trading_day IN", around)
    if rows:
        priced = defaultdict(list)
        for report in reports:
            priced[report.price, report.size].append(report)
        for row in rows:
            if near := priced.get((row[_PRICE], row[_SIZE])):
                amendment = as_telling(row).report
                if any(guessing.may_concern(amendment, report) for report in near):
                    yield second_of_row(row)


def _by_name(pairs: Iterable[tuple[str | None, TradeReport]]) -> dict[str, list[TradeReport]]:
    found = defaultdict(list)
    for name, report in pairs:
        if name:
            found[name].append(report)
    return found


def _reach(reports: Sequence[TradeReport]) -> list[str]:
    times = [report.executed_at for report in reports]
    first = max(trading_day(min(times)), date.min + REACH) - REACH
    last = min(trading_day(max(times)), date.max - REACH) + REACH
    return [first.isoformat(), last.isoformat()]


def _keys(named: dict[str, list[TradeReport]], dated_by: str) -> set[tuple[str, str]]:
    return {
        (name, str(key))
        for name, reports in named.items()
        for r in reports
        for key in (
            r.symbol,
            trading_day(r.executed_at),
            getattr(r, dated_by),
            r.original_reported_on,
        )
        if key
    }


def _is_near(row: RawRow, name: str, keys: set[tuple[str, str]]) -> bool:
    """A quick test that spares reading most rows with a recycled id."""
    return any((name, row[at]) in keys for at in (_SYMBOL, _DAY, _REPORTED_ON, _CITED_ON))


def unsettled_seconds(connection: Connection, day: date) -> set[Second]:
    """Every second of the day where folding has anything to decide."""
    query = "SELECT symbol, executed_at FROM tellings WHERE trading_day = ? AND action <> 'trade'"
    seconds = set(map(second_of_row, run_sql(connection, query, [day.isoformat()])))
    query = "SELECT symbol, executed_at FROM trades WHERE trading_day = ? AND answer = ?"
    unrecorded = Counter(
        map(second_of_row, run_sql(connection, query, [day.isoformat(), UNRECORDED]))
    )
    return seconds | {second for second, count in unrecorded.items() if count > 1}
