"""Brings `trades` and `amendments` into line with the tellings, wherever those have changed."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Connection

from monitor.market.times import trading_day
from monitor.market.trade import (
    MIRRORED,
    REPLACED,
    RETOLD,
    STANDING,
    TAKEN_BACK,
    UNDONE,
    Action,
    TradeReport,
)
from monitor.store.bulk import delete_rows, insert_rows, rows_among, run_sql, update_rows
from monitor.store.ledger import tellings
from monitor.store.ledger.neighbourhood import (
    AMENDMENT_COLUMNS,
    TRADE_COLUMNS,
    Neighbourhood,
    TradeRow,
)
from monitor.store.ledger.rules.citing import cited_id
from monitor.store.ledger.rules.entries import UNRECORDED, Entry, Telling, gather
from monitor.store.ledger.rules.folding import Folded, fold
from monitor.store.ledger.rules.identity import TERMS, Second, identify, second_of
from monitor.store.ledger.rules.likeness import could_be_one
from monitor.store.ledger.tellings import second_of_row
from monitor.store.stack_days import StackDay
from monitor.store.tables import amendments, scores, trades


@dataclass
class Changes:
    """What has become of `trades` and `amendments` within one transaction."""

    # By symbol, how many more trades stand, and how many rows are new.
    standing: dict[StackDay, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    added: dict[StackDay, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    rewritten: set[StackDay] = field(default_factory=set)  # stored trades changed or went
    thinned: set[StackDay] = field(default_factory=set)  # stored trades went
    # By delivery, the rows that were new.
    new: dict[int, Counter[Action]] = field(default_factory=lambda: defaultdict(Counter))
    unmatched: dict[str, bool] = field(default_factory=dict)  # by uid, of the new amendments
    provisional: set[Second] = field(default_factory=set)  # their order hung on a whole answer

    def remove(self, place: StackDay, symbol: str, *, was_standing: bool) -> None:
        self.rewritten.add(place)
        self.thinned.add(place)
        self.standing[place][symbol] -= was_standing


def refold(
    connection: Connection,
    seconds: Iterable[Second],
    stack_of: Callable[[str], str],
    changes: Changes,
) -> set[Second]:
    """Folds afresh the rows of these seconds, and all that bear on them. Returns where it went."""

    def follows_news(telling: Telling) -> bool:
        changes.provisional.add(second_of(telling.report))
        return tellings.follows_news(connection, telling)

    near = Neighbourhood(connection, seconds)
    if near.told:
        entries = {second: gather(told) for second, told in near.told.items()}
        everything = [entry for group in entries.values() for entry in group]
        outcome = fold(everything, follows_news)
        _Writer(connection, near, outcome, stack_of, changes).write(entries)
    return set(near.told)


class _Writer:
    def __init__(
        self,
        connection: Connection,
        near: Neighbourhood,
        outcome: Folded,
        stack_of: Callable[[str], str],
        changes: Changes,
    ) -> None:
        self._connection, self._near, self._outcome = connection, near, outcome
        self._stack_of, self._changes = stack_of, changes
        self._ids: dict[Entry, int] = {}
        self._heirs: dict[int, Entry] = {}  # for a row that has proved to be another's retelling

    def write(self, entries: dict[Second, list[Entry]]) -> None:
        kept: list[tuple[Entry, TradeRow]] = []
        new: list[Entry] = []
        left: list[TradeRow] = []
        amending: list[Entry] = []
        for second, group in entries.items():
            versions = [entry for entry in group if entry in self._outcome.statuses]
            amending += [entry for entry in group if entry.report.action is not Action.TRADE]
            rows = self._rows_of(versions, self._near.rows[second])
            kept += rows.items()
            new += [entry for entry in versions if entry not in rows]
            taken = {row.id for row in rows.values()}
            left += [row for row in self._near.rows[second] if row.id not in taken]
        self._update(kept)
        self._insert(sorted(new, key=lambda entry: entry.arrival))
        self._write_amendments(sorted(amending, key=lambda entry: entry.arrival))
        self._retire(left)

    def _rows_of(self, versions: list[Entry], stored: list[TradeRow]) -> dict[Entry, TradeRow]:
        """A trade keeps its row, and so its first score and reviews, whoever now tells of it."""
        free = {row.telling.uid: row for row in stored}
        found = {}
        for entry in versions:
            uids = dict.fromkeys(telling.uid for telling in entry.tellings)
            if own := [free.pop(uid) for uid in uids if uid in free]:
                found[entry] = own[0]
                self._heirs |= {row.id: entry for row in own[1:]}
        for entry in versions:
            if free and entry not in found:
                plain = entry.report._replace(action=Action.TRADE)
                fits = (row for row in free.values() if could_be_one(row.telling.report, plain))
                if row := min(fits, key=lambda row: (row.status != STANDING, row.id), default=None):
                    found[entry] = free.pop(row.telling.uid)
        return found

    def _update(self, kept: list[tuple[Entry, TradeRow]]) -> None:
        reworded, restated = [], []
        for entry, row in kept:
            self._ids[entry] = row.id
            status = self._outcome.statuses[entry]
            if (status, row.status) == (STANDING, MIRRORED) and may_mirror(entry.report):
                status = MIRRORED  # for `dealers` to decide
            if row.status in TAKEN_BACK:
                self._count_new(entry)
            is_as_told = row.is_telling and len(entry.wordings) == 1 and entry.first is row.telling
            if not is_as_told and (values := _trade_values(entry)) != row.values:
                reworded.append((*values, row.id))
                if _bears_on_scores(values) != _bears_on_scores(row.values):
                    self._changes.rewritten.add(row.place)
            if status != row.status:
                restated.append((status, row.id))
                self._restate(row, status)
        tellings.set_apart(self._connection, [values[-1] for values in reworded])
        update_rows(self._connection, trades, TRADE_COLUMNS, reworded)
        update_rows(self._connection, trades, ["status"], restated)

    def _restate(self, row: TradeRow, status: str) -> None:
        if change := (status == STANDING) - (row.status == STANDING):
            self._changes.rewritten.add(row.place)
            self._changes.standing[row.place][row.telling.report.symbol] += change

    def _count_new(self, entry: Entry) -> None:
        if self._outcome.statuses[entry] != RETOLD:
            self._changes.new[entry.first.delivery][entry.report.action] += 1

    def _insert(self, new: list[Entry]) -> None:
        if not new:
            return
        rows = []
        for entry in new:
            symbol, status = entry.report.symbol, self._outcome.statuses[entry]
            place = StackDay(self._stack_of(symbol), trading_day(entry.report.executed_at))
            rows.append((*_trade_values(entry), place.stack, status))
            self._changes.standing[place][symbol] += status == STANDING
            self._changes.added[place][symbol] += 1
            self._count_new(entry)
        [(last,)] = run_sql(self._connection, "SELECT COALESCE(MAX(id), 0) FROM trades")
        insert_rows(self._connection, trades, (*TRADE_COLUMNS, "stack", "status"), rows)
        ids = run_sql(self._connection, "SELECT id FROM trades WHERE id > ? ORDER BY id", [last])
        self._ids |= {entry: row for entry, (row,) in zip(new, ids, strict=True)}

    def _write_amendments(self, entries: list[Entry]) -> None:
        stored = {
            (row.uid, second): row for second, rows in self._near.amendments.items() for row in rows
        }
        new, changed = [], []
        for entry in entries:
            target = self._outcome.targets.get(entry)
            values = (*_amendment_values(entry), target and self._ids[target])
            uid = entry.first.uid
            if (row := stored.pop((uid, second_of_row(values)), None)) is None:
                new.append(values)
                if not entry.is_correction:
                    self._changes.new[entry.first.delivery][Action.CANCEL] += 1
            elif values != row.values:
                changed.append((*values, row.id))
            if row is None or uid in self._changes.unmatched:
                self._changes.unmatched[uid] = target is None
        delete_rows(self._connection, amendments.c.id, [row.id for row in stored.values()])
        update_rows(self._connection, amendments, AMENDMENT_COLUMNS, changed)
        insert_rows(self._connection, amendments, AMENDMENT_COLUMNS, new)

    def _retire(self, rows: list[TradeRow]) -> None:
        """Rows that nothing tells of any longer go, unless people have seen or reviewed them."""
        ids = [row.id for row in rows]
        for row_id, entry in self._heirs.items():
            run_sql(
                self._connection,
                "UPDATE reviews SET trade = ? WHERE trade = ?",
                [self._ids[entry], row_id],
            )
        seen = {
            trade
            for table in ("reviews", "alerted_trades")
            for (trade,) in rows_among(
                self._connection, f"SELECT trade FROM {table} WHERE trade IN", ids
            )
        }
        tellings.set_apart(self._connection, ids)
        gone, restated = [], []
        for row in rows:
            status: str | None = None
            if heir := self._heirs.get(row.id):
                status = RETOLD if row.id in seen or heir.first.answer == UNRECORDED else None
            elif row.telling.uid in self._near.withdrawn:
                status = REPLACED
            elif row.id in seen:
                status = UNDONE
            if status is None:
                gone.append(row.id)
                self._changes.remove(
                    row.place, row.telling.report.symbol, was_standing=row.status == STANDING
                )
            elif status != row.status:
                self._restate(row, status)
                restated.append((status, row.id))
        update_rows(self._connection, trades, ["status"], restated)
        delete_trades(self._connection, gone)


def delete_trades(connection: Connection, ids: list[int]) -> None:
    delete_rows(connection, scores.c.trade, ids)
    delete_rows(connection, trades.c.id, ids)


def may_mirror(report: TradeReport) -> bool:
    """Whether it may be the second report of a trade between dealers, as `MAY_MIRROR` asks."""
    is_second = report.side == "B" if report.disseminated is None else not report.disseminated
    return is_second and report.contra_party in ("D", "T")


def _common_values(entry: Entry) -> tuple[Any, ...]:
    first, day = entry.first, trading_day(entry.report.executed_at).isoformat()
    terms = identify([entry.report])[0].terms
    return (*terms, first.uid, day, first.delivery, first.source, first.received_at)


def _trade_values(entry: Entry) -> tuple[Any, ...]:
    name = entry.report.source_id or entry.first.uid
    return (*_common_values(entry), name, int(entry.report.is_special), int(entry.is_correction))


def _bears_on_scores(values: tuple[Any, ...]) -> tuple[Any, ...]:
    return values[: TERMS.index("reported_on")], values[TRADE_COLUMNS.index("received_at")]


def _amendment_values(entry: Entry) -> tuple[Any, ...]:
    report = entry.report
    cited_on = report.original_reported_on and report.original_reported_on.isoformat()
    ids = report.source_id, report.original_id, cited_on, cited_id(report)
    return (*_common_values(entry), report.action.value, *ids)
