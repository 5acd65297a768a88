"""Folds each trade's history: its first report, the corrections, and any cancel. No I/O.

A history's last version stands, unless a cancel ends it. In doubt a trade stands, since a wrong
withdrawal loses it silently. What ids cannot settle is left to `guessing`.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import date, time, timedelta
from enum import IntEnum
from functools import cmp_to_key
from itertools import pairwise, product, starmap
from typing import NamedTuple

from monitor.market.times import NEW_YORK, trading_day
from monitor.market.trade import (
    CANCELLED,
    CORRECTED,
    RETOLD,
    REVERSED,
    STANDING,
    WITHDRAWALS,
    Action,
    TradeReport,
)
from monitor.store.ledger import guessing
from monitor.store.ledger.identity import (
    UNRECORDED,
    Entry,
    Second,
    Telling,
    differ,
    differences,
    differences_but_time,
    have_same_terms,
    plain_id,
    price_band,
    reporting_order,
    same_price,
    same_time,
    second_of,
)
from monitor.store.ledger.rounding import aligned

REACH = timedelta(days=31)  # cancels and corrections reach back 20 business days

_LONG_WEEKEND = timedelta(days=4)
_LONGEST_COUNTER = 7  # digits in FINRA's numbers, which start again each day
_PADDED_COUNTER = re.compile(r"\D*0*\d{1,4}")  # as T00000007
# Where several amendments withdraw one trade, the first of these gives its status.
_STATUSES = {
    Action.CORRECTION: CORRECTED,
    Action.REVERSAL: REVERSED,
    Action.CANCEL: CANCELLED,
}

# Whether a row that an earlier answer told too comes after one that none did.
FollowsNews = Callable[[Telling], bool]


class Folded(NamedTuple):
    statuses: dict[Entry, str]  # of each trade and correction
    targets: dict[Entry, Entry]  # what each amendment withdrew, if anything


class Bearing(IntEnum):
    NONE = 0
    LIKELY = 1
    SURE = 2


def bearing(amendment: TradeReport, version: TradeReport) -> Bearing:
    """How well a trade or correction fits the id that an amendment names.

    An id is proof only together with its series and report date. Without them, the terms must
    bear it out, for sources reuse ids across days and symbols, and even within a day.
    """
    name = guessing.named_id(amendment)
    is_own = name == plain_id(version.source_id)
    if name is None or not (is_own or name == plain_id(version.original_id)):
        return Bearing.NONE
    is_close = differences(amendment, version) <= (amendment.action is Action.CORRECTION)
    is_simultaneous = same_time(amendment, version)
    if amendment.numbering != version.numbering:
        return Bearing.LIKELY if is_close and is_simultaneous else Bearing.NONE
    gap = trading_day(amendment.executed_at) - trading_day(version.executed_at)
    if abs(gap) > REACH or (amendment.numbering and _is_too_late(version, amendment)):
        return Bearing.NONE
    if cited_on := amendment.original_reported_on:
        if cited_on == version.reported_on and is_own:
            return Bearing.SURE
        if cited_on == version.original_reported_on and name == plain_id(version.original_id):
            return Bearing.SURE
        if version.reported_on:
            return Bearing.LIKELY if is_close and is_simultaneous else Bearing.NONE
    if amendment.action is Action.CORRECTION:
        is_likely = _may_correct(amendment, version, gap)
    else:
        is_likely = amendment.symbol == version.symbol and _may_cancel(amendment, version, gap)
    return Bearing.LIKELY if is_likely else Bearing.NONE


def _is_too_late(version: TradeReport, amendment: TradeReport) -> bool:
    days = version.reported_on, amendment.reported_on
    return days[0] is not None and days[1] is not None and days[0] > days[1]


def _may_correct(new: TradeReport, old: TradeReport, gap: timedelta) -> bool:
    is_cited, others = new.original_id is not None, differences_but_time(old, new)
    if old.symbol != new.symbol:
        is_borne_out = others == 1 or not _may_recur(new)
        return same_time(old, new) or (is_borne_out and not (gap or new.numbering))
    if not gap or (gap > timedelta(0) and others <= 1 and not _may_recur(new)):
        return True
    if len({report.executed_at.astimezone(NEW_YORK).time() for report in (old, new)}) == 1:
        return is_cited or same_price(old, new)
    return is_cited and not others


def _may_cancel(cancel: TradeReport, trade: TradeReport, gap: timedelta) -> bool:
    if cancel.action is Action.REVERSAL and cancel.original_id is None:
        return gap >= timedelta(0) and same_price(cancel, trade)  # the id may be its own
    if cancel.numbering and not math.isnan(cancel.price):  # FINRA repeats the terms
        return same_time(cancel, trade)
    if gap <= timedelta(0):
        return not gap
    if math.isnan(cancel.price):
        name = guessing.named_id(cancel) or ""
        return not _may_recur(cancel) or (gap <= _LONG_WEEKEND and not name.isdigit())
    is_borne_out = not (_may_recur(cancel) and differences_but_time(cancel, trade))
    return same_price(cancel, trade) and is_borne_out


def _may_recur(amendment: TradeReport) -> bool:
    """Whether the id may be a counter. Any other names one trade for good."""
    name = guessing.named_id(amendment) or ""
    return len(name) <= _LONGEST_COUNTER or bool(_PADDED_COUNTER.fullmatch(name))


def fold(entries: Sequence[Entry], follows_news: FollowsNews) -> Folded:
    """`entries` must hold every entry that bears on any of them."""
    entries = sorted(entries, key=lambda entry: entry.arrival)
    stand_ins = aligned(entries)
    folded = {entry: stand_ins.get(entry, entry) for entry in entries}
    firsts: dict[Entry, Entry] = {}  # of those with one stand-in, the first to arrive counts
    for entry, stand_in in folded.items():
        firsts.setdefault(stand_in, entry)
    statuses, targets = _Fold(list(firsts), follows_news).run()
    return Folded(
        {e: statuses[s] if firsts[s] is e else RETOLD for e, s in folded.items() if s in statuses},
        {entry: firsts[targets[s]] for entry, s in folded.items() if s in targets},
    )


class _Fold:
    def __init__(self, entries: list[Entry], follows_news: FollowsNews) -> None:
        self.follows_news = follows_news
        kept = (Action.TRADE, Action.CORRECTION)
        self.versions = [entry for entry in entries if entry.report.action in kept]
        self.cancels = [entry for entry in entries if entry.report.action not in kept]
        self.corrections = [entry for entry in self.versions if entry.is_correction]
        self.named: dict[str | None, list[Entry]] = defaultdict(list)
        self.at: dict[Second, list[Entry]] = defaultdict(list)
        self.priced: dict[tuple[Second, int], list[Entry]] = defaultdict(list)
        self.naming: dict[str | None, list[Entry]] = defaultdict(list)  # the cancels
        self.parents: dict[Entry, Entry] = {}  # trees of one trade's versions, its first at the top
        self.retellings: dict[Entry, Entry] = {}  # a plain row, and the correction that it repeats
        self.targets: dict[Entry, Entry] = {}
        self.claimed: set[Entry] = set()  # what the cancels so far seem to mean
        self.superseded: set[Entry] = set()  # corrections that another cites by their own id
        self.rebooked: set[Entry] = set()  # withdrawn, and then reported anew in the same words
        if self.cancels or self.corrections:
            for entry in entries:
                second = second_of(entry.report)
                self.at[second].append(entry)
                self.priced[second, price_band(entry.report.price)].append(entry)
            for cancel in self.cancels:
                self.naming[guessing.named_id(cancel.report)].append(cancel)
            for version in self.versions:
                for name in _names_borne(version):
                    self.named[name].append(version)

    def run(self) -> Folded:
        self._link_corrections()
        for correction in reversed(self.corrections):
            self._find_retellings(correction)
        histories: dict[Entry, list[Entry]] = defaultdict(list)
        for version in self.parents:
            histories[self._top(version)].append(version)
        for cancel in sorted(self.cancels, key=guessing.reporting_key):
            if meant := self._version_cancelled_by(cancel):
                self.claimed.add(meant)
                histories[self._top(meant)].append(cancel)
        for top, rest in histories.items():
            _History([top, *rest], self).fold()
        guessing.match_by_terms(
            [a for a in self.cancels + self.corrections if a not in self.targets],
            [version for version in self.versions if version not in self.retellings],
            self.targets,
        )
        return self._outcome()

    def _top(self, version: Entry) -> Entry:
        while version in self.parents:
            version = self.parents[version]
        return version

    def _priced_like(self, terms: TradeReport) -> list[Entry]:
        """The entries of its second that may have its price. A busy second has many others."""
        second, band = second_of(terms), price_band(terms.price)
        near = (e for step in (-1, 0, 1) for e in self.priced.get((second, band + step), ()))
        return sorted(near, key=lambda entry: entry.arrival)

    def _bearers(self, amendment: Entry) -> dict[Entry, Bearing]:
        """The versions that it may mean. Where one is sure, those that are only likely drop out."""
        found: dict[Entry, Bearing] = {}
        names = {guessing.named_id(wording) for wording in amendment.wordings}
        for version in (version for name in names for version in self.named.get(name, ())):
            pairs = list(product(amendment.wordings, version.wordings))
            alike = [(mine, theirs) for mine, theirs in pairs if mine.numbering == theirs.numbering]
            if version is not amendment and (fit := max(starmap(bearing, alike or pairs))):
                found[version] = fit
        return {version: fit for version, fit in found.items() if fit == max(found.values())}

    def _link_corrections(self) -> None:
        """Joins corrections to what they correct, the best links first. Two trades never join."""
        links = []
        for correction in self.corrections:
            for version, fit in self._bearers(correction).items():
                if self._repeats_first_report(version):
                    continue
                is_close = differences(version.report, correction.report) <= 1
                # Under one id any two versions may meet. A new id names one predecessor.
                is_free = fit is Bearing.SURE or (is_close and not _has_own_id(correction))
                links.append(
                    (fit, self._likeness(correction, version), is_free, correction, version)
                )
        linked = set()
        for *_, is_free, correction, version in sorted(
            links, key=lambda link: link[:2], reverse=True
        ):
            mine, theirs = self._top(correction), self._top(version)
            is_taken = bool(correction.report.numbering) and version in self.superseded
            if not is_free and (correction in linked or (is_taken and _cites(correction, version))):
                continue
            if mine is not theirs:
                if not (mine.is_correction or theirs.is_correction):
                    continue
                child, parent = (mine, theirs) if mine.is_correction else (theirs, mine)
                self.parents[child] = parent
            elif not is_free:
                continue
            linked.add(correction)
            if _has_own_id(version) and _cites(correction, version):
                self.superseded.add(version)

    def _likeness(self, correction: Entry, version: Entry) -> tuple[object, ...]:
        old, new = version.report, correction.report
        gap = differences(old, new)
        order = _by_reporting(version, correction) if new.numbering else reporting_order(old, new)
        companions = self._companions(correction, version)
        is_simultaneous = old.symbol == new.symbol and same_time(old, new)
        return (
            any(guessing.follows(correction, cancel) for cancel in companions),
            bool(companions) and gap <= 1,
            is_simultaneous or gap <= 1,
            not self._restates(version),
            is_simultaneous,
            old.symbol == new.symbol,
            -abs(trading_day(old.executed_at) - trading_day(new.executed_at)),
            order <= 0,
            bool(new.numbering) and _cites(correction, version),
            order < 0 if order else version.arrival < correction.arrival,
            (new.numbering and old.reported_on) or date.min,
            version.is_correction or version.was_told_with(correction),
            version.arrival,
        )

    def _companions(self, correction: Entry, version: Entry) -> list[Entry]:
        """The cancels with the version's terms that came in the same breath as the correction."""
        new = correction.report
        rivals = [
            v for v in self.named[guessing.named_id(new)] if v.is_correction and v is not correction
        ]
        return [
            cancel
            for cancel in self.naming[guessing.named_id(new)]
            if cancel.report.action is Action.CANCEL
            and new.reported_on is not None
            and cancel.report.reported_on == new.reported_on
            and cancel.report.reported_at == new.reported_at
            and not differences(cancel.report, version.report)
            and (
                guessing.follows(correction, cancel)
                or not any(guessing.follows(other, cancel) for other in rivals)
            )
        ]

    def _restates(self, row: Entry) -> bool:
        """Whether it is a plain row that may be a correction told again."""
        return not row.is_correction and any(
            other.is_correction
            and not any(_shared_series(row, other))
            and not other.was_told_with(row)
            and not differences(other.report, row.report)
            for other in self._priced_like(row.report)
        )

    def _repeats_first_report(self, row: Entry) -> bool:
        """Whether it is a plain row with a first report's id and time, but a correction's terms."""
        namesakes = self.named[plain_id(row.report.source_id)]
        if row.is_correction or row.report.numbering or len(namesakes) < 3:
            return False
        restating = {
            plain: any(
                other.is_correction
                and not (other.was_told_with(plain) or same_time(other.report, plain.report))
                and not differences_but_time(other.report, plain.report)
                for other in namesakes
            )
            for plain in namesakes
            if not plain.is_correction and second_of(plain.report) == second_of(row.report)
        }
        return restating.get(row, False) and not all(restating.values())

    def _find_retellings(self, correction: Entry) -> None:
        """A final file gives a corrected trade as a plain row. That has the first report's time, if
        the correction bore the time at which it was sent."""
        first, new, found = self._top(correction), correction.report, list[Entry]()
        forms = [new]
        if _is_restamped(first.report, new):
            forms.append(new._replace(executed_at=first.report.executed_at))
        for terms in forms:
            for row in self._priced_like(terms):
                if (
                    row.report.action is Action.TRADE
                    and row not in self.retellings
                    and row is not first
                    and have_same_terms(row.report, terms)
                    and not any(row.was_told_with(other) for other in found)
                    and (terms is new or not row.was_told_with(first))
                    and self._retells(row, correction)
                ):
                    self.retellings[row] = self.parents[row] = correction
                    found.append(row)

    def _retells(self, row: Entry, correction: Entry) -> bool:
        series = _shared_series(row, correction)
        if any(series):  # FINRA never does
            return False
        if series:
            names = _names_borne(correction) | _names_borne(self._top(correction))
            return bool(names & _names_borne(row))
        return guessing.retells(row, correction, self.at[second_of(row.report)])

    def _version_cancelled_by(self, cancel: Entry) -> Entry | None:
        fits, terms = self._bearers(cancel), cancel.report
        is_untimed = terms.executed_at.astimezone(NEW_YORK).time() == time.min

        def is_earlier(version: Entry) -> bool:
            old = version.report
            return is_untimed or old.executed_at <= terms.executed_at or same_time(old, terms)

        def likeness(version: Entry) -> tuple[object, ...]:
            old = version.report
            return (
                not differences(old, terms),
                not differences_but_time(old, terms),
                is_earlier(version),
                same_price(old, terms),
                reporting_order(old, terms) <= 0,
                # FINRA withdraws each row once, by the number that it gave that row.
                bool(terms.numbering) and _cites(cancel, version) and version not in self.claimed,
                self.retellings.get(version, version).arrival < cancel.arrival,
                # FINRA's files run oldest first, so a row further down is another of that number.
                version.was_told_with(cancel)
                * (-1 if terms.numbering and version.arrival > cancel.arrival else 1),
                old.executed_at,
                version.arrival,
            )

        # A trade done after the cancel's own time is another that was booked under its id.
        possible = (
            version
            for version, fit in fits.items()
            if fit is Bearing.SURE
            or is_earlier(version)
            or (same_price(version.report, terms) and version.arrival < cancel.arrival)
        )
        return max(possible, key=likeness, default=None)

    def _outcome(self) -> Folded:
        stand_ins: dict[Entry, Entry] = {}
        for row, correction in self.retellings.items():
            # The row that came first is the one that counts: it has the scores and the reviews.
            if row.arrival < correction.arrival and correction not in stand_ins:
                if correction in self.targets:
                    stand_ins[correction] = row
                else:
                    self.targets[correction] = row
        targets = {a: stand_ins.get(target, target) for a, target in self.targets.items()}
        statuses = dict.fromkeys(self.versions, STANDING) | dict.fromkeys(self.retellings, RETOLD)
        for correction, row in stand_ins.items():
            statuses[correction], statuses[row] = RETOLD, STANDING
        for action, status in reversed(_STATUSES.items()):
            statuses |= {t: status for a, t in targets.items() if a.report.action is action}
        return Folded(statuses | dict.fromkeys(self.rebooked, STANDING), targets)


def _is_restamped(old: TradeReport, new: TradeReport) -> bool:
    """Whether the correction seems to bear its own time: a later one, though another term is what
    it changes. A source that gives report times has no need to."""
    is_later = new.executed_at > old.executed_at and not same_time(old, new)
    return (
        is_later and not (new.numbering or new.reported_at) and bool(differences_but_time(old, new))
    )


def _shared_series(row: Entry, correction: Entry) -> list[str | None]:
    """The series in which both have ids. FINRA's have names, and the vendors' is None."""
    return [
        mine.numbering
        for mine, theirs in product(row.wordings, correction.wordings)
        if mine.numbering == theirs.numbering
        and (mine.numbering or (mine.source_id and guessing.named_id(theirs)))
    ]


def _names_borne(version: Entry) -> set[str | None]:
    """A later amendment may cite a correction by its own id, or by that of its trade."""
    ids = (name for told in version.wordings for name in (told.source_id, told.original_id))
    return set(map(plain_id, ids)) - {None}


class _History:
    """The entries of one trade."""

    def __init__(self, entries: list[Entry], whole: _Fold) -> None:
        self.whole, self.targets = whole, whole.targets
        self.root = None if entries[0].is_correction else entries[0]
        self.steps = self._steps(entries)
        self.last = {entry: step for step, entry in enumerate(self.steps)}
        ordered = sorted(entries, key=self.last.__getitem__)
        ordered.sort(key=cmp_to_key(_by_reporting))
        self.cancels = [e for e in ordered if e.report.action in WITHDRAWALS]
        # Sorted again apart: their numbers order them, but say nothing of a row between them.
        corrections = [entry for entry in ordered if entry.is_correction]
        corrections = self._in_order(sorted(corrections, key=cmp_to_key(_by_reporting)))
        self.versions = [self.root, *corrections] if self.root else corrections
        self.retold = [entry for entry in ordered if entry in whole.retellings]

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
                and guessing.named_id(rows[0][0].report)
                and self.whole.follows_news(rows[0][0])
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
        if self.root and all(starmap(_is_restamped, pairwise(reports))):
            corrections = by_time
        open_ends = [c for c in corrections if c not in self.whole.superseded] or corrections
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

    def fold(self) -> None:
        for old, new in zip(self.versions, self.versions[1:], strict=False):
            self.targets[new] = old
        head, accompanied, endings = self.versions[-1], set[Entry](), []
        for cancel in self.cancels:
            meant = self._versions_meant(cancel)
            older = [version for version in meant if version is not head]
            waiting = [version for version in older if version not in accompanied]
            if head in meant and self._ends(cancel, older, waiting):
                self.targets[cancel] = head
                endings.append(cancel)
            elif older:
                self.targets[cancel] = (waiting or older)[0]
                accompanied.add(self.targets[cancel])
        if endings:
            self._book_again(endings)

    def _versions_meant(self, entry: Entry) -> list[Entry]:
        cancel = entry.report
        if cancel.numbering and not math.isnan(cancel.price):  # FINRA repeats the terms
            exact = [v for v in self.versions if not differences(v.report, cancel)]
            lone = self.versions == [self.root] and same_time(self.versions[0].report, cancel)
            # In the historic files it bears the very number of the row that it removes.
            numbered = [v for v in exact if not cancel.original_id and _cites(entry, v)]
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
        namesakes = [version for version in self.versions if _cites(cancel, version)]
        if namesakes == [head] and _has_own_id(head):
            return True
        if order := reporting_order(cancel.report, head.report):
            return order > 0
        if cancel.report.numbering and head in namesakes and not waiting:
            return True  # FINRA withdraws each row once
        if waiting and is_priced and (_has_own_id(head) or cancel.report.reported_at):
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
            if is_later and _cites(end, row):
                del self.whole.retellings[row]
        if self.root and _was_told_again(self.root, end, self.steps):
            self.whole.rebooked.add(self.root)


def _was_told_again(root: Entry, end: Entry, steps: list[Entry]) -> bool:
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


def _by_reporting(one: Entry, other: Entry) -> int:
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


def _has_own_id(version: Entry) -> bool:
    return any(
        told.original_id
        and told.source_id
        and (told.numbering or plain_id(told.source_id) != plain_id(told.original_id))
        for told in version.wordings
    )


def _cites(amendment: Entry, version: Entry) -> bool:
    return any(
        mine.numbering == theirs.numbering
        and theirs.source_id
        and guessing.named_id(mine) == plain_id(theirs.source_id)
        and not differ(mine.original_reported_on, theirs.reported_on)
        for mine in amendment.wordings
        for theirs in version.wordings
    )
