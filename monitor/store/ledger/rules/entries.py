"""A report may be told many times, by many deliveries. Its tellings make one entry."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

from monitor.market.trade import Action, TradeReport
from monitor.store.ledger.rules.identity import may_have_twins
from monitor.store.ledger.rules.likeness import (
    could_be_one,
    merged,
    plain_id,
    price_band,
    share_id,
    shared_fields,
)

UNRECORDED = 0  # the answer of rows that were stored before deliveries were recorded


class Telling(NamedTuple):
    """A row as one delivery gave it. They sort in order of arrival."""

    answer: int
    position: int
    uid: str
    occurrence: int
    delivery: int
    report: TradeReport
    source: str
    received_at: str | None


class Entry:
    """One report, however often and in whatever detail it was told."""

    def __init__(self, tellings: list[Telling]) -> None:
        self.tellings = list(tellings)
        self.first = tellings[0]
        self.report = self.first.report  # with all the detail that any telling gives
        self.wordings = [self.report]
        self.answers = {telling.answer for telling in tellings}

    @property
    def is_correction(self) -> bool:
        return self.report.action is Action.CORRECTION

    @property
    def arrival(self) -> tuple[int, int]:
        return self.first.answer, self.first.position

    @property
    def deliveries(self) -> set[int]:
        return {telling.delivery for telling in self.tellings}

    def add(self, other: "Entry") -> None:
        self.tellings = sorted(self.tellings + other.tellings, key=lambda telling: telling[:4])
        self.report = merged(self.report, other.report)
        self.wordings += other.wordings
        self.answers |= other.answers

    def was_told_with(self, other: "Entry") -> bool:
        return bool(self.answers & other.answers - {UNRECORDED})


def gather(tellings: Iterable[Telling]) -> list[Entry]:
    """The entries that the tellings of one symbol and second make, in order of arrival.

    Two rows of one answer are two reports. Rows of different answers are one if they can be.
    """
    by_uid: dict[str, list[Telling]] = defaultdict(list)
    for telling in sorted(tellings, key=lambda telling: telling[:4]):
        by_uid[telling.uid].append(telling)
    rows = list(map(Entry, by_uid.values()))
    if len(rows) == 1:
        return rows
    entries: list[Entry] = []
    priced: dict[int, list[Entry]] = defaultdict(list)
    named: dict[tuple[str | None, str | None], list[Entry]] = defaultdict(list)
    for answer, group in groupby(rows, key=lambda row: row.first.answer):
        for together in [[row] for row in group] if answer == UNRECORDED else [list(group)]:
            homes = _pair_off(together, priced) if entries else {}
            for row in together:
                name = row.report.numbering, plain_id(row.report.source_id)
                namesakes = () if may_have_twins(row.report) else named[name]
                repeated = (entry for entry in namesakes if _agrees(row, entry))
                if home := homes.get(row) or next(repeated, None):
                    home.add(row)
                else:
                    entries.append(row)
                    priced[price_band(row.report.price)].append(row)
                named[name] += [home or row] if name[1] else []
    return entries


def _agrees(row: Entry, entry: Entry) -> bool:
    return all(could_be_one(row.report, wording) for wording in entry.wordings)


def _may_retell(row: Entry, entry: Entry) -> bool:
    if row.was_told_with(entry) or not _agrees(row, entry):
        return False
    # Such rows may have come in one file, but no file writes a trade's twin in other digits.
    return row.first.answer != UNRECORDED or all(
        (row.report.executed_at, row.report.price) != (wording.executed_at, wording.price)
        for wording in entry.wordings
    )


def _pair_off(rows: list[Entry], priced: dict[int, list[Entry]]) -> dict[Entry, Entry]:
    """An earlier entry for as many of one answer's rows as can have one, the likeliest first."""
    pairs = [
        (row, entry)
        for row in rows
        for step in (0, -1, 1)
        for entry in priced.get(price_band(row.report.price) + step, ())
        if _may_retell(row, entry)
    ]
    choices: dict[Entry, list[Entry]] = defaultdict(list)
    homes: dict[Entry, Entry] = {}
    taken: dict[Entry, Entry] = {}
    for row, entry in sorted(pairs, key=lambda pair: _unlikeness(pair[0].report, pair[1].report)):
        choices[row].append(entry)
        if row not in homes and entry not in taken:
            homes[row], taken[entry] = entry, row

    def place(row: Entry, tried: set[Entry]) -> bool:
        """Finds it a home, if need be by moving another row on."""
        for entry in choices[row]:
            if entry not in tried:
                tried.add(entry)
                if entry not in taken or place(taken[entry], tried):
                    homes[row], taken[entry] = entry, row
                    return True
        return False

    wanted = len({entry for _, entry in pairs})
    for row in choices:
        if row not in homes and len(taken) < wanted:
            place(row, set())
    return homes


def _unlikeness(one: TradeReport, other: TradeReport) -> tuple[float, ...]:
    times = one.reported_at, other.reported_at
    return (
        not (share_id(one, other) and one.numbering == other.numbering),
        False in (one.disseminated, other.disseminated),
        abs(times[0] - times[1]).total_seconds() if times[0] and times[1] else 0,
        -shared_fields(one, other),
    )
