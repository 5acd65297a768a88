"""Brings `trades` and `amendments` into line with the source rows, one symbol's day at a time."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cache
from typing import Any, NamedTuple

from sqlalchemy import Connection

from monitor.market.trade import (
    REPLACED,
    RETOLD,
    SPECIAL_CONDITIONS,
    STANDING,
    TAKEN_BACK,
    UNDONE,
    Action,
)
from monitor.store.bulk import (
    delete_rows,
    insert_columns,
    insert_rows,
    rows_among,
    run_sql,
    update_rows,
)
from monitor.store.ledger import source_rows
from monitor.store.ledger.rules.entries import Entry, Lookup, its_seconds
from monitor.store.ledger.rules.identity import TERMS, SourceRow, SymbolDay
from monitor.store.ledger.rules.likeness import about_same_time, same_terms_but_time
from monitor.store.ledger.rules.reconciling import reconcile
from monitor.store.stack_days import StackDay
from monitor.store.tables import RECORDS_OF_PEOPLE, amendments, scores, trades

_FIRST_ROW = ("uid", "delivery", "source", "received_at")
_CITING = ("trading_day", "action", "source_id", "original_id", "original_reported_on", "target_id")
_AMENDMENT = (*TERMS, *_FIRST_ROW, *_CITING, "trade")
_INACTIVE = (RETOLD, *TAKEN_BACK)
_OF_SYMBOL_DAY = "WHERE symbol = ? AND trading_day = ?"


@dataclass
class Changes:
    """What one transaction has changed in `trades` and `amendments`."""

    # For each stack-day and symbol: the change in the number of standing trades, and the number of
    # new rows.
    standing: dict[StackDay, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    added: dict[StackDay, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    # The stack-days in which a stored trade was changed or deleted.
    rewritten: set[StackDay] = field(default_factory=set)
    # The stack-days that lost rows altogether, so that their symbols must be listed again.
    thinned: set[StackDay] = field(default_factory=set)
    # By delivery, how many trades, corrections and cancels were new.
    new: dict[int, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    # For each new amendment, by its uid, whether it found no trade.
    unmatched: dict[str, bool] = field(default_factory=dict)
    # This is always empty. It stays because an earlier release offered it.
    provisional: set[Any] = field(default_factory=set)
    fallen: list[int] = field(default_factory=list)  # the ids of trades that ceased to stand
    # For each day, how many of those trades ceased to stand because a reissue dropped them.
    replaced: Counter[date] = field(default_factory=Counter)

    def remove(self, place: StackDay, symbol: str, *, was_standing: bool) -> None:
        """Notes that a row of `trades` was deleted."""
        self.rewritten.add(place)
        self.thinned.add(place)
        self.standing[place][symbol] -= was_standing


class _Trade(NamedTuple):
    """The columns of `trades` that follow from the source rows."""

    terms: tuple[Any, ...]
    uid: str  # this and the next three are those of the first row that gave the trade
    delivery: int
    source: str
    received_at: str | None
    trade_id: str
    is_special: int
    is_correction: int
    status: str

    @property
    def values(self) -> tuple[Any, ...]:
        return *self.terms, *self[1:]


class _Stored(NamedTuple):
    """A row of `trades`."""

    id: int
    stack_day: StackDay
    trade: _Trade


_TRADE = (*TERMS, *_Trade._fields[1:])


class Reconciler:
    """Updates `trades` and `amendments` after source rows have come or gone.

    Call `touch` with the rows that have been recorded, or that are about to be withdrawn or
    deleted. That notes their symbols and days. `run` then applies the rules to each of those.
    """

    def __init__(self, connection: Connection, stack_of: Callable[[str], str]) -> None:
        self.changes = Changes()
        self._connection, self._stack_of = connection, cache(stack_of)
        self._touched: set[SymbolDay] = set()

    def touch(self, rows: Sequence[SourceRow]) -> None:
        linked = source_rows.linked_to(self._connection, rows)
        self._touched.update(row.symbol_day for row in (*rows, *linked))

    def is_touched(self, symbol_day: SymbolDay) -> bool:
        return symbol_day in self._touched

    def touch_day(self, day: date) -> None:
        query = "SELECT DISTINCT symbol, trading_day FROM tellings WHERE trading_day = ?"
        self._touched.update(run_sql(self._connection, query, [str(day)]))

    def entries_of(self, symbol_day: SymbolDay) -> list[Entry]:
        """Applies the rules to one symbol's source rows of one day, and returns the entries."""
        rows = source_rows.of_symbol_day(self._connection, symbol_day)
        entries = reconcile(rows + source_rows.linked_to(self._connection, rows))
        return [entry for entry in entries if entry.terms.symbol_day == symbol_day]

    def run(self, last_day: date = date.max) -> None:
        """Reconciles each touched symbol and day, up to `last_day`.

        Later days stay touched for another call, since more of their rows may still be recorded.
        """
        due = {symbol_day for symbol_day in self._touched if symbol_day[1] <= str(last_day)}
        self._touched -= due
        amending = {}
        for symbol_day in sorted(due):
            entries = self.entries_of(symbol_day)
            self._write_trades(symbol_day, [e for e in entries if not e.terms.is_cancel])
            amending[symbol_day] = [entry for entry in entries if not entry.is_trade]
        # These come last, since an amendment's trade may be of another symbol or day.
        for symbol_day, entries in amending.items():
            self._write_amendments(symbol_day, entries)

    def add_lone_trades(self, rows: Sequence[SourceRow]) -> None:
        """Inserts trades as standing, without applying the rules.

        The rows must be of one batch, symbol and day, and no other row may cancel, correct or
        repeat them.
        """
        columns: dict[str, Sequence[Any]] = dict(
            zip(SourceRow._fields, zip(*rows, strict=True), strict=True)
        )
        first, names = rows[0], zip(columns["source_id"], columns["uid"], strict=True)
        own = {name: columns[name] for name in (*TERMS, "uid")} | {
            "trade_id": [name or uid for name, uid in names],
            "is_special": list(map(_is_special, columns["conditions"])),
        }
        stack_day = self._stack_day_of(first.symbol_day)
        same: dict[str, str | int | None] = {"status": STANDING, "is_correction": 0}
        same |= {name: getattr(first, name) for name in ("trading_day", *_FIRST_ROW[1:])}
        own["stack"] = [stack_day.stack] * len(rows)
        insert_columns(self._connection, trades, own, same=same)
        self.changes.standing[stack_day][first.symbol] += len(rows)
        self.changes.added[stack_day][first.symbol] += len(rows)
        self.changes.new[first.delivery][Action.TRADE] += len(rows)

    def _stack_day_of(self, symbol_day: SymbolDay) -> StackDay:
        return StackDay(self._stack_of(symbol_day[0]), date.fromisoformat(symbol_day[1]))

    def _write_trades(self, symbol_day: SymbolDay, versions: list[Entry]) -> None:
        (symbol, day), stack_day = symbol_day, self._stack_day_of(symbol_day)
        query = f"SELECT id, stack, {', '.join(_TRADE)} FROM trades {_OF_SYMBOL_DAY} ORDER BY id"
        width = len(TERMS) + 2
        stored = [
            _Stored(row[0], StackDay(row[1], stack_day.day), _Trade(row[2:width], *row[width:]))
            for row in run_sql(self._connection, query, symbol_day)
        ]
        own, spare = _match(versions, stored)
        taken_uids = {row.trade.uid for row in stored}
        updates, inserts = [], []
        for entry in versions:
            row = own.get(entry)
            trade = _trade_of(entry, row.trade if row else None, taken_uids)
            if row is None or row.trade.status in TAKEN_BACK:
                self.changes.new[trade.delivery][entry.terms.action] += 1
            if row is None:
                inserts.append((*trade.values, stack_day.stack, day))
                self.changes.standing[stack_day][symbol] += trade.status == STANDING
                self.changes.added[stack_day][symbol] += 1
            elif trade != row.trade:
                updates.append((*trade.values, row.id))
                self._note_status(row, trade.status)
                self.changes.rewritten.add(row.stack_day)
        insert_rows(self._connection, trades, (*_TRADE, "stack", "trading_day"), inserts)
        update_rows(self._connection, trades, _TRADE, updates)
        if spare:
            successors = {source.uid: row.id for entry, row in own.items() for source in entry.rows}
            self._retire(symbol_day, spare, successors)

    def _retire(
        self, symbol_day: SymbolDay, rows: list[_Stored], successors: dict[str, int]
    ) -> None:
        """Deals with the rows of `trades` that no longer belong to any entry.

        There are three causes:

        - The row has proved to be the same trade as another, whose id `successors` gives. It
          becomes `retold`, and its reviews move to that other row.
        - A reissue of its file dropped it. It becomes `replaced`.
        - Its delivery was undone. It is deleted, unless it was reviewed or announced, in which case
          it becomes `undone`.
        """
        connection = self._connection
        withdrawn = source_rows.withdrawn_uids(connection, symbol_day)
        on_record = {
            trade
            for table in RECORDS_OF_PEOPLE
            for (trade,) in rows_among(
                connection, f"SELECT trade FROM {table.name} WHERE trade IN", (r.id for r in rows)
            )
        }
        updates, gone = [], []
        for row in rows:
            status = UNDONE
            if successor := successors.get(row.trade.uid):
                status = RETOLD
                run_sql(
                    connection, "UPDATE reviews SET trade = ? WHERE trade = ?", [successor, row.id]
                )
            elif row.trade.uid in withdrawn:
                status = REPLACED
            self._note_status(row, status)
            if status == UNDONE and row.id not in on_record:
                gone.append(row.id)
                # `_note_status` has already counted that it ceased to stand.
                self.changes.remove(row.stack_day, row.trade.terms[0], was_standing=False)
            elif status != row.trade.status:
                updates.append((status, row.id))
        update_rows(connection, trades, ["status"], updates)
        list(rows_among(connection, "UPDATE amendments SET trade = NULL WHERE trade IN", gone))
        delete_rows(connection, scores.c.trade, gone)
        delete_rows(connection, trades.c.id, gone)

    def _note_status(self, row: _Stored, status: str) -> None:
        if change := (status == STANDING) - (row.trade.status == STANDING):
            self.changes.rewritten.add(row.stack_day)
            self.changes.standing[row.stack_day][row.trade.terms[0]] += change
        if change < 0:
            self.changes.fallen.append(row.id)
            self.changes.replaced[row.stack_day.day] += status == REPLACED

    def _write_amendments(self, symbol_day: SymbolDay, entries: list[Entry]) -> None:
        query = f"SELECT uid, id, {', '.join(_AMENDMENT)} FROM amendments {_OF_SYMBOL_DAY}"
        stored = {row[0]: row for row in run_sql(self._connection, query, symbol_day)}
        inserts, updates = [], []
        for entry in entries:
            terms, trade = entry.terms, entry.target and self._row_id(entry.target)
            values = (*(getattr(terms, name) for name in _AMENDMENT[:-1]), trade)
            if (row := stored.pop(terms.uid, None)) is None:
                inserts.append(values)
                self.changes.new[terms.delivery][Action.CANCEL] += terms.is_cancel
            elif values != row[2:]:
                updates.append((*values, row[1]))
            if row is None or terms.uid in self.changes.unmatched:
                self.changes.unmatched[terms.uid] = trade is None
        delete_rows(self._connection, amendments.c.id, [row[1] for row in stored.values()])
        update_rows(self._connection, amendments, _AMENDMENT, updates)
        insert_rows(self._connection, amendments, _AMENDMENT, inserts)

    def _row_id(self, version: Entry) -> int | None:
        """The id of the version's row in `trades`."""
        query = "SELECT id FROM trades WHERE executed_at BETWEEN ? AND ? AND status <> ? AND uid IN"
        uids, span = {row.uid for row in version.rows}, source_rows.span_of(version.rows)
        found = rows_among(self._connection, query, uids, *span, RETOLD)
        return min((number for (number,) in found), default=None)


def _match(
    versions: list[Entry], stored: list[_Stored]
) -> tuple[dict[Entry, _Stored], list[_Stored]]:
    """Finds each version's stored row of `trades`. Also returns the rows that belong to none.

    A trade must keep its row even if another source now gives it, or it would lose its first score
    and its reviews.
    """
    free = {row.trade.uid: row for row in stored}
    own = {}
    for entry in versions:
        if rows := [free[row.uid] for row in entry.wordings if row.uid in free]:
            own[entry] = row = min(rows, key=lambda row: (row.trade.status in _INACTIVE, row.id))
            del free[row.trade.uid]
    if free and len(own) < len(versions):
        # A stored trade has the uid of the first source row that gave it. That row may be gone,
        # while another source's row of the same trade remains. So what is left is matched by its
        # terms.
        claimed = {row.uid for entry in own for row in entry.wordings}
        alike = Lookup((e for e in versions if e not in own), its_seconds)
        for row in sorted(free.values(), key=lambda row: row.trade.status in _INACTIVE):
            terms = versions[0].terms._replace(**dict(zip(TERMS, row.trade.terms, strict=True)))
            for entry in () if row.trade.uid in claimed else alike.near(Entry([terms])):
                fits = about_same_time(entry.terms, terms) and same_terms_but_time(
                    entry.terms, terms
                )
                if fits and entry not in own:
                    own[entry] = free.pop(row.trade.uid)
                    break
    return own, list(free.values())


def _trade_of(entry: Entry, old: _Trade | None, taken_uids: set[str]) -> _Trade:
    """The row of `trades` that an entry should have, given the one that it has now."""
    terms, first = entry.terms, entry.rows[0]
    uid, received_at = first.uid, first.received_at
    if old and uid in taken_uids:  # another row, such as a `retold` one, has that uid
        uid = old.uid
    if old and old.source == first.source and old.status != UNDONE:
        received_at = old.received_at  # a later version of a file does not move its arrival
    origin = uid, first.delivery, first.source, received_at
    kind = _is_special(terms.conditions), int(entry.is_correction)
    return _Trade(terms[: len(TERMS)], *origin, terms.source_id or uid, *kind, entry.status)


@cache
def _is_special(conditions: str) -> int:
    return int(not SPECIAL_CONDITIONS.isdisjoint(conditions.split(",")))
