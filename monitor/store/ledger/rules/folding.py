"""Sorts entries into trades, and gives each version of a trade its status.

Corrections are linked to what they correct, plain rows that only retell one are set aside, and
cancels are assigned. Each trade's entries then go to `histories`, and the rest to `guessing`.
"""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date, time
from itertools import product, starmap
from typing import NamedTuple

from monitor.market.times import NEW_YORK, trading_day
from monitor.market.trade import (
    CANCELLED,
    CORRECTED,
    RETOLD,
    REVERSED,
    STANDING,
    Action,
    TradeReport,
)
from monitor.store.ledger.rules import guessing
from monitor.store.ledger.rules.citing import (
    Bearing,
    bearing,
    cites,
    has_own_id,
    named_id,
    names_borne,
    shared_series,
)
from monitor.store.ledger.rules.entries import Entry
from monitor.store.ledger.rules.histories import (
    Findings,
    FollowsNews,
    History,
    by_reporting,
    is_restamped,
)
from monitor.store.ledger.rules.identity import Second, second_of
from monitor.store.ledger.rules.likeness import (
    differences,
    differences_but_time,
    have_same_terms,
    plain_id,
    price_band,
    reporting_order,
    same_price,
    same_time,
)
from monitor.store.ledger.rules.rounding import aligned

# Where several amendments withdraw one trade, the first of these gives its status.
_STATUSES = {
    Action.CORRECTION: CORRECTED,
    Action.REVERSAL: REVERSED,
    Action.CANCEL: CANCELLED,
}


class Folded(NamedTuple):
    statuses: dict[Entry, str]  # of each trade and correction
    targets: dict[Entry, Entry]  # what each amendment withdrew, if anything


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
        self.found = Findings(follows_news)
        kept = (Action.TRADE, Action.CORRECTION)
        self.versions = [entry for entry in entries if entry.report.action in kept]
        self.cancels = [entry for entry in entries if entry.report.action not in kept]
        self.corrections = [entry for entry in self.versions if entry.is_correction]
        self.named: dict[str | None, list[Entry]] = defaultdict(list)
        self.at: dict[Second, list[Entry]] = defaultdict(list)
        self.priced: dict[tuple[Second, int], list[Entry]] = defaultdict(list)
        self.naming: dict[str | None, list[Entry]] = defaultdict(list)  # the cancels
        self.parents: dict[Entry, Entry] = {}  # trees of one trade's versions, its first at the top
        self.claimed: set[Entry] = set()  # what the cancels so far seem to mean
        if self.cancels or self.corrections:
            for entry in entries:
                second = second_of(entry.report)
                self.at[second].append(entry)
                self.priced[second, price_band(entry.report.price)].append(entry)
            for cancel in self.cancels:
                self.naming[named_id(cancel.report)].append(cancel)
            for version in self.versions:
                for name in names_borne(version):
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
            History([top, *rest], self.found).fold()
        guessing.match_by_terms(
            [a for a in self.cancels + self.corrections if a not in self.found.targets],
            [version for version in self.versions if version not in self.found.retellings],
            self.found.targets,
        )
        return self._statuses()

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
        names = {named_id(wording) for wording in amendment.wordings}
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
                is_free = fit is Bearing.SURE or (is_close and not has_own_id(correction))
                links.append(
                    (fit, self._likeness(correction, version), is_free, correction, version)
                )
        linked = set()
        for *_, is_free, correction, version in sorted(
            links, key=lambda link: link[:2], reverse=True
        ):
            mine, theirs = self._top(correction), self._top(version)
            is_taken = bool(correction.report.numbering) and version in self.found.superseded
            if not is_free and (correction in linked or (is_taken and cites(correction, version))):
                continue
            if mine is not theirs:
                if not (mine.is_correction or theirs.is_correction):
                    continue
                child, parent = (mine, theirs) if mine.is_correction else (theirs, mine)
                self.parents[child] = parent
            elif not is_free:
                continue
            linked.add(correction)
            if has_own_id(version) and cites(correction, version):
                self.found.superseded.add(version)

    def _likeness(self, correction: Entry, version: Entry) -> tuple[object, ...]:
        """Sorts highest for the version that it most likely corrects. Earlier tests weigh more."""
        old, new = version.report, correction.report
        gap = differences(old, new)
        order = by_reporting(version, correction) if new.numbering else reporting_order(old, new)
        companions = self._companions(correction, version)
        is_simultaneous = old.symbol == new.symbol and same_time(old, new)
        return (
            # A cancel of this very version came just before the correction, or at least with it.
            any(guessing.follows(correction, cancel) for cancel in companions),
            bool(companions) and gap <= 1,
            # A correction changes little, and the version is no copy of another correction.
            is_simultaneous or gap <= 1,
            not self._restates(version),
            is_simultaneous,
            old.symbol == new.symbol,
            -abs(trading_day(old.executed_at) - trading_day(new.executed_at)),
            # The version was there to be corrected, and FINRA's number for it is the one cited.
            order <= 0,
            bool(new.numbering) and cites(correction, version),
            order < 0 if order else version.arrival < correction.arrival,
            # Failing all that, the latest.
            (new.numbering and old.reported_on) or date.min,
            version.is_correction or version.was_told_with(correction),
            version.arrival,
        )

    def _companions(self, correction: Entry, version: Entry) -> list[Entry]:
        """The cancels with the version's terms that came in the same breath as the correction."""
        new = correction.report
        rivals = [v for v in self.named[named_id(new)] if v.is_correction and v is not correction]
        return [
            cancel
            for cancel in self.naming[named_id(new)]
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
            and not any(shared_series(row, other))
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
        if is_restamped(first.report, new):
            forms.append(new._replace(executed_at=first.report.executed_at))
        for terms in forms:
            for row in self._priced_like(terms):
                if (
                    row.report.action is Action.TRADE
                    and row not in self.found.retellings
                    and row is not first
                    and have_same_terms(row.report, terms)
                    and not any(row.was_told_with(other) for other in found)
                    and (terms is new or not row.was_told_with(first))
                    and self._retells(row, correction)
                ):
                    self.found.retellings[row] = self.parents[row] = correction
                    found.append(row)

    def _retells(self, row: Entry, correction: Entry) -> bool:
        series = shared_series(row, correction)
        if any(series):  # FINRA never does
            return False
        if series:
            names = names_borne(correction) | names_borne(self._top(correction))
            return bool(names & names_borne(row))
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
                bool(terms.numbering) and cites(cancel, version) and version not in self.claimed,
                self.found.retellings.get(version, version).arrival < cancel.arrival,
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

    def _statuses(self) -> Folded:
        stand_ins: dict[Entry, Entry] = {}
        for row, correction in self.found.retellings.items():
            # The row that came first is the one that counts: it has the scores and the reviews.
            if row.arrival < correction.arrival and correction not in stand_ins:
                if correction in self.found.targets:
                    stand_ins[correction] = row
                else:
                    self.found.targets[correction] = row
        targets = {a: stand_ins.get(target, target) for a, target in self.found.targets.items()}
        statuses = dict.fromkeys(self.versions, STANDING) | dict.fromkeys(
            self.found.retellings, RETOLD
        )
        for correction, row in stand_ins.items():
            statuses[correction], statuses[row] = RETOLD, STANDING
        for action, status in reversed(_STATUSES.items()):
            statuses |= {t: status for a, t in targets.items() if a.report.action is action}
        return Folded(statuses | dict.fromkeys(self.found.rebooked, STANDING), targets)
