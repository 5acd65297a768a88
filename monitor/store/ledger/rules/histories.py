"""One trade's history: its first report, its corrections in order, and any cancel.

The last version stands, unless a cancel ends it.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cmp_to_key
from itertools import pairwise, starmap

from monitor.market.trade import (
    WITHDRAWALS,
    Action,
    TradeReport,
)
from monitor.store.ledger.rules.citing import cites, has_own_id, named_id
from monitor.store.ledger.rules.entries import UNRECORDED, Entry, Telling
from monitor.store.ledger.rules.likeness import (
    differ,
    differences,
    differences_but_time,
    reporting_order,
    same_price,
    same_time,
)

# Whether a row that an earlier answer told too comes after one that none did.
FollowsNews = Callable[[Telling], bool]


@dataclass
class Findings:
    """What a fold has settled so far. Each history reads it, and adds to it."""

    follows_news: FollowsNews
    # What each amendment withdrew.
    targets: dict[Entry, Entry] = field(default_factory=dict)
    # Each plain row that repeats a correction, with that correction.
    retellings: dict[Entry, Entry] = field(default_factory=dict)
    # Corrections that another cites by their own id.
    superseded: set[Entry] = field(default_factory=set)
    # Trades that were withdrawn, and then reported anew in the same words.
    rebooked: set[Entry] = field(default_factory=set)


class History:
    """The entries of one trade, beginning with its first known version."""

    def __init__(self, entries: list[Entry], found: Findings) -> None:
        self.found = found
        self.root = None if entries[0].is_correction else entries[0]
        self.steps = self._steps(entries)
        self.last = {entry: step for step, entry in enumerate(self.steps)}
        ordered = sorted(entries, key=self.last.__getitem__)
        ordered.sort(key=cmp_to_key(by_reporting))
        self.cancels = [e for e in ordered if e.report.action in WITHDRAWALS]
        # Sorted again apart: their numbers order them, but say nothing of a row between them.
        corrections = [entry for entry in ordered if entry.is_correction]
        corrections = self._in_order(sorted(corrections, key=cmp_to_key(by_reporting)))
        self.versions = [self.root, *corrections] if self.root else corrections
        self.retold = [entry for entry in ordered if entry in found.retellings]

    def fold(self) -> None:
        """Notes what each correction and cancel withdraws."""
        for old, new in zip(self.versions, self.versions[1:], strict=False):
            self.found.targets[new] = old
        head, accompanied, endings = self.versions[-1], set[Entry](), []
        for cancel in self.cancels:
            meant = self._versions_meant(cancel)
            older = [version for version in meant if version is not head]
            waiting = [version for version in older if version not in accompanied]
            if head in meant and self._ends(cancel, older, waiting):
                self.found.targets[cancel] = head
                endings.append(cancel)
            elif older:
                self.found.targets[cancel] = (waiting or older)[0]
                accompanied.add(self.found.targets[cancel])
        if endings:
            self._book_again(endings)

    def _steps(self, entries: list[Entry]) -> list[Entry]:
        """The rows in the order in which they happened, as far as their arrival shows it."""
        answers: dict[int, list[tuple[Telling, Entry]]] = defaultdict(list)
        for entry in entries:
            for telling in entry.tellings:
                answers[telling.answer].append((telling, entry))
        steps: list[Entry] = []
        for answer, rows in sorted(answers.items()):
            rows.sort(key=lambda row: row[0].position)
            told = [entry for _, entry in rows]
            if self.root in told:
                if answer == UNRECORDED:
                    told.sort(key=lambda entry: entry is not self.root)
                elif self._is_newest_first(told):
                    told.reverse()
            # Known rows are mostly an overlap. Amid new rows, they have happened again.
            if any(told.count(entry) > steps.count(entry) for entry in told):
                steps = _spliced(steps, told)
            elif (
                self.root not in told
                and told != steps[-len(told) :]
                and named_id(rows[0][0].report)
                and self.found.follows_news(rows[0][0])
            ):
                steps += told
        return steps

    def _is_newest_first(self, told: list[Entry]) -> bool:
        first_report = told[-1]
        return (
            first_report is self.root
            and told.count(first_report) == 1
            and all(first_report.report.executed_at <= e.report.executed_at for e in told)
        )

    def _in_order(self, corrections: list[Entry]) -> list[Entry]:
        """Moves the one that stands to the end, where the rows outweigh their arrival."""
        by_time = sorted(corrections, key=lambda entry: entry.report.executed_at)
        reports = [entry.report for entry in (self.root, *by_time) if entry]
        if self.root and all(starmap(is_restamped, pairwise(reports))):
            corrections = by_time
        open_ends = [c for c in corrections if c not in self.found.superseded] or corrections
        if self.root and self._has_cancel(self.root, unlike=open_ends[-1:]):
            # This source cancels each version that it replaces.
            spared = [entry for entry in open_ends if not self._has_cancel(entry)]
            if spared and reporting_order(open_ends[-1].report, spared[-1].report) <= 0:
                open_ends = spared
        return sorted(corrections, key=lambda entry: entry is open_ends[-1])

    def _has_cancel(self, version: Entry, unlike: Sequence[Entry] = ()) -> bool:
        return any(
            not differences(version.report, cancel.report)
            and all(differences(other.report, cancel.report) for other in unlike)
            for cancel in self.cancels
        )

    def _versions_meant(self, entry: Entry) -> list[Entry]:
        cancel = entry.report
        if cancel.numbering and not math.isnan(cancel.price):  # FINRA repeats the terms
            exact = [v for v in self.versions if not differences(v.report, cancel)]
            lone = self.versions == [self.root] and same_time(self.versions[0].report, cancel)
            # In the historic files it bears the very number of the row that it removes.
            numbered = [v for v in exact if not cancel.original_id and cites(entry, v)]
            return self.versions if lone else numbered or exact
        if self.versions == [self.root]:
            return self.versions
        # A cancel bears either the time of the version that it withdraws, or its own.
        is_unpriced = math.isnan(cancel.price)
        priced = [v for v in self.versions if is_unpriced or same_price(v.report, cancel)]
        timed = [version for version in priced if same_time(version.report, cancel)]
        gaps = {v: differences_but_time(v.report, cancel) for v in timed or priced}
        return [version for version, gap in gaps.items() if gap == min(gaps.values())]

    def _ends(self, cancel: Entry, older: list[Entry], waiting: list[Entry]) -> bool:
        """Whether a cancel that fits the last version ends the trade. Many sources also send one
        with each correction, for the version that it replaces."""
        head, is_priced = self.versions[-1], not math.isnan(cancel.report.price)
        if head is self.root:
            return True
        namesakes = [version for version in self.versions if cites(cancel, version)]
        if namesakes == [head] and has_own_id(head):
            return True
        if order := reporting_order(cancel.report, head.report):
            return order > 0
        if cancel.report.numbering and head in namesakes and not waiting:
            return True  # FINRA withdraws each row once
        if waiting and is_priced and (has_own_id(head) or cancel.report.reported_at):
            return False
        if self.last[cancel] > self.last[head]:
            return True
        if self.root is None or self.steps.count(head) > 1:
            return False
        if not is_priced:
            return self.last[cancel] < self.last[self.root]  # the files came out of order
        return not older and not differences_but_time(cancel.report, head.report)

    def _book_again(self, endings: list[Entry]) -> None:
        """A plain row after the last cancel books the trade again, under the same id."""
        end = max(endings, key=self.last.__getitem__)
        for row in self.retold:
            is_later = self.last[row] > self.last[end] and row.arrival > end.arrival
            if is_later and cites(end, row):
                del self.found.retellings[row]
        if self.root and _was_told_again(self.root, end, self.steps):
            self.found.rebooked.add(self.root)


def _was_told_again(root: Entry, end: Entry, steps: list[Entry]) -> bool:
    """Whether the first report came both before the cancel and after it."""
    if end.report.numbering:  # FINRA would give it a new number
        return False
    orders = {reporting_order(wording, end.report) for wording in root.wordings}
    if orders != {0}:
        return {-1, 1} <= orders
    before = steps[: len(steps) - steps[::-1].index(end)]
    return root in before and root in steps[len(before) :]


def _spliced(steps: list[Entry], told: list[Entry]) -> list[Entry]:
    """The steps, continued by an answer that may begin by repeating some of them."""
    if told[0].report.action is Action.TRADE:  # it tells the story from its start
        again = [entry for entry in steps if entry not in told]
        return told + again if len(told) > 1 or not steps else steps + told
    overlap = next(n for n in range(len(told), -1, -1) if not n or told[:n] == steps[-n:])
    return steps + told[overlap:]


def by_reporting(one: Entry, other: Entry) -> int:
    """As `reporting_order`, but within one day the source's running numbers decide too."""
    mine, theirs = one.report, other.report
    if order := reporting_order(mine, theirs):
        return order
    ids = mine.source_id or "", theirs.source_id or ""
    is_one_count = mine.reported_on and not differ(mine.numbering, theirs.numbering)
    # A cancel bears another row's number, and only FINRA numbers trades and corrections alike.
    actions = {Action.CORRECTION, Action.TRADE} if mine.numbering else {Action.CORRECTION}
    if is_one_count and {mine.action, theirs.action} <= actions and "".join(ids).isdecimal():
        return int(ids[0] or 0) - int(ids[1] or 0) if all(ids) else 0
    return 0


def is_restamped(old: TradeReport, new: TradeReport) -> bool:
    """Whether the correction seems to bear its own time: a later one, though another term is what
    it changes. A source that gives report times has no need to."""
    is_later = new.executed_at > old.executed_at and not same_time(old, new)
    return (
        is_later and not (new.numbering or new.reported_at) and bool(differences_but_time(old, new))
    )
