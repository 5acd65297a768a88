"""Which trade an amendment means, where no id says. All such guessing is here."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, timedelta

from monitor.market.times import trading_day
from monitor.market.trade import WITHDRAWALS, Action, TradeReport
from monitor.store.ledger.rules.citing import named_id
from monitor.store.ledger.rules.entries import Entry
from monitor.store.ledger.rules.identity import Second, second_of
from monitor.store.ledger.rules.likeness import (
    differences,
    differences_but_time,
    reporting_order,
    same_time,
    shared_fields,
)

WRONG_DATE = timedelta(days=4, hours=1)  # how far off a date may be, for a partner to be found
_LONG_AGO = datetime.min.replace(tzinfo=UTC)


def reporting_key(entry: Entry) -> tuple[date, datetime]:
    return entry.report.reported_on or date.min, entry.report.reported_at or _LONG_AGO


def may_concern(amendment: TradeReport, other: TradeReport) -> bool:
    """Whether a row of another second or symbol can change what is guessed of an amendment."""
    if amendment.price != other.price or amendment.size != other.size:
        return False
    gap = abs(amendment.executed_at - other.executed_at)
    is_same_day = trading_day(amendment.executed_at) == trading_day(other.executed_at)
    if amendment.action is Action.REVERSAL:
        is_version = other.action not in WITHDRAWALS and other.size is not None
        return is_same_day and is_version and not differences_but_time(amendment, other)
    return (
        {amendment.action, other.action} == {Action.CANCEL, Action.CORRECTION}
        and not (named_id(amendment) or named_id(other))
        and (is_same_day or (gap <= WRONG_DATE and not gap % timedelta(hours=1)))
        and differences(amendment, other) == 1
    )


def is_adrift(reversal: TradeReport, near: Iterable[TradeReport]) -> bool:
    """Reversals are keyed in afresh, often with another time than that of any such trade."""
    return reversal.action is Action.REVERSAL and all(
        report.action in WITHDRAWALS or differences(report, reversal) for report in near
    )


def retells(row: Entry, correction: Entry, near: Sequence[Entry]) -> bool:
    """Whether a plain row with a correction's terms is that correction told again. It may instead
    be a twin, or the very trade that was corrected. `near` has all entries of their second."""
    if row.was_told_with(correction):
        return False
    cancels = [entry for entry in near if entry.report.action is Action.CANCEL]
    others = [e for e in near if e.report.action is Action.TRADE and e is not row]
    for other in others:
        may_be_corrected = differences(other.report, row.report) <= 1 or _with_terms(cancels, other)
        if may_be_corrected and other.was_told_with(row) and not other.was_told_with(correction):
            return False
    earlier = [cancel for cancel in cancels if cancel.arrival < correction.arrival]
    return not _with_terms(earlier, row) or any(o.was_told_with(correction) for o in others)


def match_by_terms(
    amendments: Sequence[Entry], versions: Sequence[Entry], targets: dict[Entry, Entry]
) -> None:
    """Adds to `targets`, which holds what ids have settled. The lists are in order of arrival."""
    if amendments:
        _Matcher(versions, targets).match(amendments)


class _Matcher:
    def __init__(self, versions: Sequence[Entry], targets: dict[Entry, Entry]) -> None:
        self.targets = targets
        self.withdrawn: dict[Entry, list[Entry]] = defaultdict(list)  # and by what
        for amendment, version in targets.items():
            self.withdrawn[version].append(amendment)
        self.at: dict[Second, list[Entry]] = defaultdict(list)
        self.priced: dict[float, list[Entry]] = defaultdict(list)
        # Last twins first, so that the one withdrawn is the one least likely to have been seen.
        for version in reversed(versions):
            self.at[second_of(version.report)].append(version)
            self.priced[version.report.price].append(version)

    def match(self, amendments: Sequence[Entry]) -> None:
        cancels = [entry for entry in amendments if not entry.is_correction]
        cancels.sort(key=reporting_key)
        for cancel in cancels:
            trade = self._withdrawn_elsewhere(cancel) or self._with_terms(cancel, Action.TRADE)
            self._withdraw(cancel, trade or self._earlier_correction(cancel))
        spare = self._pair([entry for entry in amendments if entry.is_correction], cancels)
        for cancel in spare:
            if cancel not in self.targets:
                trade = self._with_terms(cancel, Action.CORRECTION) or self._reversed_by(cancel)
                self._withdraw(cancel, trade)

    def _withdraw(self, amendment: Entry, trade: Entry | None) -> None:
        if trade is not None:
            self.targets[amendment] = trade
            self.withdrawn[trade].append(amendment)

    def _available(self, trades: list[Entry], amendment: Entry) -> list[Entry]:
        return [
            trade
            for trade in trades
            if trade not in self.withdrawn
            and trade is not amendment
            and not _names_another(amendment, trade)
            and not (trade.report.numbering and _was_reported_after(trade, amendment))
        ]

    def _withdrawn_elsewhere(self, cancel: Entry) -> Entry | None:
        """A source without ids tells of what another has withdrawn by id: not of its twin."""
        if cancel.report.action is not Action.CANCEL or cancel.report.numbering:
            return None
        for trade in self.at[second_of(cancel.report)]:
            by = self.withdrawn.get(trade, ())
            if (
                by
                and not (named_id(cancel.report) or differences(trade.report, cancel.report))
                and all(named_id(a.report) and not a.was_told_with(cancel) for a in by)
                and all(a.is_correction or differences(a.report, cancel.report) for a in by)
            ):
                return trade
        return None

    def _with_terms(self, cancel: Entry, action: Action) -> Entry | None:
        terms = cancel.report
        return max(
            (
                trade
                for trade in self._available(self.at[second_of(terms)], cancel)
                if trade.report.action is action and not differences(trade.report, terms)
            ),
            key=lambda trade: shared_fields(trade.report, terms),
            default=None,
        )

    def _earlier_correction(self, cancel: Entry) -> Entry | None:
        near = self._available(self.at[second_of(cancel.report)], cancel)
        earlier = [
            c
            for c in near
            if c.report.numbering
            # Only a cancel that came at the same time may be the correction's partner.
            and (cancel.report.action is Action.REVERSAL or _was_reported_after(cancel, c))
        ]
        earlier.sort(key=reporting_key)
        return _with_terms(earlier, cancel)

    def _reversed_by(self, reversal: Entry) -> Entry | None:
        terms = reversal.report
        if not is_adrift(terms, (trade.report for trade in self.at[second_of(terms)])):
            return None
        same_price = self._available(self.priced[terms.price], reversal)
        fits = [trade for trade in same_price if may_concern(terms, trade.report)]
        return fits[0] if len({trade.report.executed_at for trade in fits}) == 1 else None

    def _pair(self, corrections: list[Entry], cancels: list[Entry]) -> list[Entry]:
        """Corrections come with a cancel of the old terms, or else stand beside the trade that
        they replace. Returns the cancels that may yet withdraw something."""
        waiting, all_cancels = _Shelf(corrections), _Shelf(cancels)
        # A cancel with a correction's own terms withdraws it, if another cancel is its partner.
        echoes = _Shelf(
            cancel
            for cancel in cancels
            if cancel not in self.targets
            and cancel.report.action is Action.CANCEL
            and _with_terms(waiting.near(cancel), cancel)
        )
        partners = [cancel for cancel in cancels if cancel not in echoes.near(cancel)]
        for partner in partners:  # which grows, as each chain is followed
            old = self.targets.get(partner)
            correction = min(
                (c for c in waiting.near(partner) if c is not old and _may_be_partners(partner, c)),
                key=lambda c: (
                    not follows(c, partner),
                    any(follows(c, other) for other in all_cancels.near(c)),
                    not _with_terms(echoes.near(c), c),
                    differences(c.report, partner.report),
                    c.arrival,
                ),
                default=None,
            )
            if correction:
                waiting.remove(correction)
                self._withdraw(correction, old)
                fits = [e for e in echoes.near(correction) if self._available([correction], e)]
                if echo := _with_terms(fits, correction):
                    echoes.remove(echo)
                    self._withdraw(echo, correction)
                    partners.append(echo)
        for correction in waiting.entries():
            fits = [echo for echo in echoes.near(correction) if _may_be_partners(echo, correction)]
            if echo := _with_terms(fits, correction):
                echoes.remove(echo)  # its partner: the term that changed is one that is not shown
            else:
                self._withdraw(correction, self._beside(correction))
        return partners + echoes.entries()

    def _beside(self, correction: Entry) -> Entry | None:
        new = correction.report
        near = [
            trade
            for trade in self._available(self.at[second_of(new)], correction)
            if same_time(trade.report, new)
            and (
                not trade.is_correction or (trade in self.targets and _is_before(trade, correction))
            )
        ]
        for allowed in (0, 1):
            if fits := [trade for trade in near if differences(trade.report, new) == allowed]:
                are_twins = all(not differences(t.report, fits[0].report) for t in fits)
                return fits[0] if are_twins else None
        return None


class _Shelf:
    """Amendments, found by the second or the price that a partner must share with them."""

    def __init__(self, entries: Iterable[Entry]) -> None:
        self._places: dict[object, list[Entry]] = defaultdict(list)
        self._entries = dict.fromkeys(entries)
        for entry in self._entries:
            for key in self._keys(entry):
                self._places[key].append(entry)

    @staticmethod
    def _keys(entry: Entry) -> tuple[object, ...]:
        return second_of(entry.report), (entry.report.price, entry.report.size)

    def near(self, entry: Entry) -> list[Entry]:
        found = (other for key in self._keys(entry) for other in self._places.get(key, ()))
        return [other for other in dict.fromkeys(found) if other in self._entries]

    def remove(self, entry: Entry) -> None:
        del self._entries[entry]

    def entries(self) -> list[Entry]:
        return list(self._entries)


def _names_another(amendment: Entry, trade: Entry) -> bool:
    """Whether ids rule out a match on terms. A reversal's own id may be that of a new message."""
    return any(
        (mine.original_id if mine.action is Action.REVERSAL else named_id(mine))
        and (theirs.source_id or theirs.original_id)
        and not (theirs.numbering and trade.is_correction and not theirs.original_id)
        and mine.numbering == theirs.numbering
        for mine in amendment.wordings
        for theirs in trade.wordings
    )


def _was_reported_after(trade: Entry, amendment: Entry) -> bool:
    is_one_clock = trade.report.numbering == amendment.report.numbering
    return is_one_clock and reporting_order(trade.report, amendment.report) > 0


def _is_before(one: Entry, other: Entry) -> bool:
    order = reporting_order(one.report, other.report)
    return order < 0 if order else one.arrival < other.arrival


def follows(correction: Entry, cancel: Entry) -> bool:
    """Whether it is the very next row."""
    places = {(telling.answer, telling.position + 1) for telling in cancel.tellings}
    return any((telling.answer, telling.position) in places for telling in correction.tellings)


def _with_terms(amendments: list[Entry], entry: Entry) -> Entry | None:
    same = (other for other in amendments if not differences(other.report, entry.report))
    return next((other for other in same if not _name_two_trades(other, entry)), None)


def _name_two_trades(one: Entry, other: Entry) -> bool:
    names = named_id(one.report), named_id(other.report)
    return all(names) and names[0] != names[1] and one.report.numbering == other.report.numbering


def _may_be_partners(cancel: Entry, correction: Entry) -> bool:
    old, new = cancel.report, correction.report
    if old.action is not Action.CANCEL or _name_two_trades(cancel, correction):
        return False
    if old.numbering and old.numbering == new.numbering and reporting_order(old, new):
        return False
    return (old.symbol == new.symbol and same_time(old, new)) or may_concern(old, new)
