"""Rule 1: source rows that say the same thing are one entry."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from itertools import groupby

from monitor.market.trade import STANDING, Action
from monitor.store.ledger.rules.identity import UNRECORDED, SourceRow, may_have_twins
from monitor.store.ledger.rules.likeness import (
    could_be_one,
    merged,
    plain_id,
    share_id,
    shared_fields,
)


class Entry:
    """One trade, cancel or correction, with all the source rows that gave it.

    Two sources may give the same trade in more or less detail. For example, the feed caps its size
    at 25 million, and a later file gives the true size. Each such form is one of the entry's
    *wordings*, and `terms` combines the details of them all.
    """

    def __init__(self, rows: list[SourceRow]) -> None:
        self.rows = rows  # in order of arrival
        self.wordings = rows[:1]
        self.terms = rows[0]  # with every detail that any wording gives
        self.is_correction = self.terms.action == "correction"
        self.target: Entry | None = None  # the version that this amendment withdraws
        self.withdrawn_by: list[Entry] = []
        self.status = STANDING

    @property
    def arrival(self) -> tuple[int, int]:
        return self.terms.arrival

    @property
    def is_trade(self) -> bool:
        return self.terms.action == Action.TRADE

    def absorb(self, other: "Entry") -> None:
        self.rows = sorted(self.rows + other.rows, key=lambda row: row.arrival)
        self.wordings += other.wordings
        self.terms = merged(self.terms, other.terms)

    def withdraw(self, version: "Entry | None") -> None:
        if version:
            self.target = version
            version.withdrawn_by.append(self)

    def shares_a_delivery(self, other: "Entry") -> bool:
        mine = {row.delivery for row in self.rows}
        return any(row.delivery in mine for row in other.rows)

    def any_wordings(self, test: Callable[[SourceRow, SourceRow], object], other: "Entry") -> bool:
        """Whether the test holds between some wording of this entry and some of the other."""
        return any(test(mine, theirs) for mine in self.wordings for theirs in other.wordings)


class Lookup:
    """Finds the entries that have a key in common with another, such as an id or a second."""

    def __init__(
        self, entries: Iterable[Entry], keys: Callable[[SourceRow], Iterable[Hashable]]
    ) -> None:
        self._entries, self._keys = list(entries), keys

    @cached_property
    def _by_key(self) -> dict[Hashable, list[Entry]]:
        by_key = defaultdict(list)
        for entry in self._entries:
            for row in entry.wordings:
                for key in self._keys(row):
                    by_key[key].append(entry)
        return by_key

    def near(self, entry: Entry) -> list[Entry]:
        keys = (key for row in entry.wordings for key in self._keys(row) if key is not None)
        found = dict.fromkeys(other for key in keys for other in self._by_key.get(key, ()))
        return [other for other in found if other is not entry]


def its_seconds(row: SourceRow) -> list[Hashable]:
    """`Lookup` keys for the row's symbol and time: its time cut to a second, and rounded to one."""
    seconds = row.moment.timestamp()
    return [(row.symbol, seconds // 1), (row.symbol, (seconds + 0.5) // 1)]


def its_ids(row: SourceRow) -> list[Hashable]:
    """`Lookup` keys for the row's own id and for the id that it cites."""
    return [plain_id(row.source_id), plain_id(row.target_id)]


def gather(rows: Iterable[SourceRow]) -> list[Entry]:
    """Groups the rows into entries, which are returned in order of arrival.

    Rows with the same uid are one entry. Rows of different batches are also one entry if neither
    contradicts the other. But a batch does not list one trade twice, so two such rows in the same
    batch are two trades, unless they have the same id.
    """
    by_uid: dict[str, list[SourceRow]] = defaultdict(list)
    for row in sorted(rows, key=lambda row: row.arrival):
        by_uid[row.uid].append(row)
    entries: list[Entry] = []
    by_second: dict[int, list[Entry]] = defaultdict(list)
    for _, batch in groupby(map(Entry, by_uid.values()), key=_batch_of):
        new = {entry: entry.terms.epoch_second for entry in batch}
        repeats = [
            (entry, earlier)
            for entry, second in new.items()
            for step in (0, -1, 1)
            for earlier in by_second.get(second + step, ())
            if _repeats(entry, earlier)
        ]
        for entry, earlier in sorted(repeats, key=_unlikeness):
            # A closer row of this batch may have joined the earlier entry meanwhile.
            if entry in new and _repeats(entry, earlier):
                earlier.absorb(entry)
                del new[entry]
        for entry, second in new.items():
            neighbours = by_second[second]
            if same := next((e for e in neighbours if _has_same_id_and_terms(entry, e)), None):
                same.absorb(entry)
            else:
                entries.append(entry)
                neighbours.append(entry)
    return entries


def _batch_of(entry: Entry) -> object:
    """The entry's batch. The first release recorded none, so each of its rows is a batch alone."""
    return entry if entry.terms.batch == UNRECORDED else entry.terms.batch


def _repeats(entry: Entry, earlier: Entry) -> bool:
    """Whether the entry only repeats an earlier one, which came in other batches."""
    row = entry.terms
    if not _agrees(row, earlier):
        return False
    if row.batch == UNRECORDED:
        # The batch is unknown, so the digits must decide. Twins come from one source, and have
        # exactly the same time and price. If the digits differ, this is the same trade from another
        # source.
        digits = row.executed_at, row.price
        return all((old.executed_at, old.price) != digits for old in earlier.wordings)
    return {row.batch for row in entry.rows}.isdisjoint(row.batch for row in earlier.rows)


def _has_same_id_and_terms(entry: Entry, earlier: Entry) -> bool:
    row = entry.terms
    return share_id(row, earlier.terms) and not may_have_twins(row) and _agrees(row, earlier)


def _agrees(row: SourceRow, entry: Entry) -> bool:
    """Whether the row fits every wording of the entry, and the most exact of their times."""
    time = entry.terms.executed_at
    return row.trading_day == entry.terms.trading_day and all(
        could_be_one(row, old if old.executed_at == time else old._replace(executed_at=time))
        for old in entry.wordings
    )


def _unlikeness(pair: tuple[Entry, Entry]) -> tuple[object, ...]:
    """A sort key that puts the most alike pair first, for a row that could repeat several."""
    one, other = (entry.terms for entry in pair)
    return (
        not share_id(one, other),
        one.second != other.second,
        one.reported_at != other.reported_at,
        -shared_fields(one, other),
    )
