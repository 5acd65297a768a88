"""Rules 5 to 7: finds the trade that an amendment is about by comparing their terms.

These rules apply to all of FINRA's amendments, and to any of a vendor's that rules 2 to 4 did not
match by id. Ids still serve to break ties, and to rule a trade out.
"""

from collections.abc import Hashable
from enum import IntEnum

from monitor.market.trade import Action
from monitor.store.ledger.rules.citing import (
    bears_cited_id,
    cites_own_id,
    may_accompany,
    may_mean,
    surely_means,
)
from monitor.store.ledger.rules.entries import Entry, Lookup, its_ids, its_seconds
from monitor.store.ledger.rules.identity import SourceRow
from monitor.store.ledger.rules.likeness import (
    differences,
    differences_but_time,
    reporting_order,
    same_price,
    same_time,
    shared_fields,
)


class _Ids(IntEnum):
    """How well an amendment's ids point to a version. Lower is better, and is matched first."""

    NAME_THIS_VERSION = 0
    NAME_ITS_TRADE = 1
    # The amendment and a correction cite different rows, which may yet be versions of one trade.
    MAY_NAME_ITS_TRADE = 2
    SAY_NOTHING = 3
    NAME_ANOTHER = 4


def _compare_ids(amendment: Entry, version: Entry) -> _Ids:
    found = []
    for mine in amendment.wordings:
        for theirs in version.wordings:
            # A reversal's own id may be that of a new message, so it rules nothing out.
            cited = mine.original_id if mine.action == Action.REVERSAL else mine.target_id
            if cites_own_id(mine, theirs):
                found.append(_Ids.NAME_THIS_VERSION)
            elif bears_cited_id(mine, theirs):
                found.append(_Ids.NAME_ITS_TRADE)
            elif cited and theirs.source_id and mine.numbering == theirs.numbering:
                is_open = mine.numbering and mine.original_id and version.is_correction
                found.append(_Ids.MAY_NAME_ITS_TRADE if is_open else _Ids.NAME_ANOTHER)
    return min(found, default=_Ids.SAY_NOTHING)


def _is_reported_later(one: SourceRow, other: SourceRow) -> bool:
    return (
        bool(one.numbering) and one.numbering == other.numbering and reporting_order(one, other) > 0
    )


def _may_withdraw(amendment: Entry, version: Entry) -> bool:
    """False if the amendment cites another trade, or was reported before the version was."""
    return _compare_ids(amendment, version) is not _Ids.NAME_ANOTHER and not version.any_wordings(
        _is_reported_later, amendment
    )


def _repeats_terms(cancel: Entry, version: Entry) -> bool:
    return (
        cancel.any_wordings(same_time, version)
        and same_price(cancel.terms, version.terms)
        and not differences_but_time(cancel.terms, version.terms)
        and _may_withdraw(cancel, version)
    )


def _is_free(version: Entry, cancel: Entry) -> bool:
    """Whether the cancel may withdraw this version, given what has withdrawn it already.

    Two cancels from one source are about two trades, so the second must look for a twin. But a
    cancel from another delivery, whose terms differ a little, may be a second report of the same
    cancel. It may then withdraw the same version. A correction never stops a cancel, since the two
    often come as a pair.
    """
    return all(
        other.is_correction
        or (differences(other.terms, cancel.terms) and not other.shares_a_delivery(cancel))
        for other in version.withdrawn_by
    )


def _surely_withdraws(cancel: Entry, version: Entry) -> bool:
    """Whether a cancel that has the version's terms is sure to withdraw that version.

    It may instead be the cancel that FINRA sends with each correction, which repeats the old terms.
    If the correction changes only something that the source does not show, the old terms look
    exactly like the new ones. Such a cancel withdraws the trade that was corrected, and the
    correction stands.
    """
    return (
        version.is_trade
        or version.target is not None
        or cancel.terms.action == Action.REVERSAL
        or cancel.any_wordings(_is_reported_later, version)
        or cancel.any_wordings(
            lambda one, other: one.numbering and cites_own_id(one, other), version
        )
    )


def cancel_by_terms(versions: list[Entry], cancels: list[Entry]) -> None:
    """Rule 5: a cancel withdraws one version that has its time and terms."""
    neighbours = Lookup(versions, its_seconds)
    pairs = [
        (cancel, version)
        for cancel in cancels
        if not cancel.target
        # If twins fit, the last is withdrawn, since it is the least likely to have been reviewed or
        # announced.
        for version in reversed(neighbours.near(cancel))
        if _repeats_terms(cancel, version) and _surely_withdraws(cancel, version)
    ]

    def precedence(pair: tuple[Entry, Entry]) -> tuple[object, ...]:
        cancel, version = pair
        ids = _compare_ids(cancel, version)
        # Cancels that name their version choose first, and those without ids choose last.
        turn = ids is not _Ids.NAME_THIS_VERSION, ids is _Ids.SAY_NOTHING, _reported(cancel)
        # If two versions have the cited number, the later may be the cancel's own correction.
        age = _reported(version) if ids is _Ids.NAME_THIS_VERSION else ()
        # In doubt, choose a twin that is already withdrawn, so that the other twin stands.
        is_standing = not version.withdrawn_by
        return turn, ids, age, is_standing, -shared_fields(cancel.terms, version.terms)

    for cancel, version in sorted(pairs, key=precedence):
        if not cancel.target and _is_free(version, cancel):
            cancel.withdraw(version)


def _reported(entry: Entry) -> tuple[str, str]:
    return entry.terms.reported_on or "", entry.terms.reported_at or ""


def pair_corrections(versions: list[Entry], cancels: list[Entry]) -> None:
    """Rule 6: a correction replaces the version that its accompanying cancel withdraws.

    FINRA sends a correction as two rows: a cancel with the old terms, and then the new terms. A
    cancel whose terms equal a correction's is doubtful, because it may accompany that correction or
    withdraw it. Take a cancel at 101, a correction to 102 and a cancel at 102. The cancel at 101
    can only accompany the correction, so the cancel at 102 must withdraw it. We therefore begin
    with the cancels that are not doubtful, and follow each chain of corrections from there.
    """
    waiting = dict.fromkeys(v for v in versions if v.is_correction and not v.target)
    near = Lookup([*waiting, *cancels], _keys_of_partners).near
    fallback = _Fallback(versions)

    def could_withdraw(cancel: Entry, correction: Entry) -> bool:
        is_open = correction in waiting and _is_free(correction, cancel)
        return is_open and _repeats_terms(cancel, correction)

    def later_cancel_of(correction: Entry) -> Entry | None:
        fits = (c for c in near(correction) if c in doubtful and could_withdraw(c, correction))
        return next(fits, None)

    def distance(pair: tuple[Entry, Entry]) -> tuple[object, ...]:
        cancel, correction = pair
        return (
            not _is_next_row(cancel, correction),
            bool(differences(cancel.terms, correction.terms)),
            not later_cancel_of(correction),  # the middle of a chain comes before its end
            differences(cancel.terms, correction.terms),
            correction.arrival,
        )

    doubtful = [c for c in cancels if not c.target and any(could_withdraw(c, v) for v in near(c))]
    partners = [cancel for cancel in cancels if cancel not in doubtful]
    while partners or doubtful:
        partners = partners or [doubtful.pop(0)]
        for cancel in partners:
            if not cancel.target:
                cancel.withdraw(fallback.version_meant(cancel))
        pairs = [
            (cancel, correction)
            for cancel in partners
            for correction in near(cancel)
            if correction in waiting
            and correction is not cancel.target
            and cancel.any_wordings(may_accompany, correction)
        ]
        paired, partners = set(), []
        for cancel, correction in sorted(pairs, key=distance):
            if cancel not in paired and correction in waiting:
                if later_cancel := later_cancel_of(correction):
                    later_cancel.withdraw(correction)
                    doubtful.remove(later_cancel)
                    partners.append(later_cancel)
                correction.withdraw(cancel.target)
                paired.add(cancel)
                del waiting[correction]
    for correction in waiting:
        correction.withdraw(fallback.version_meant(correction))


def _keys_of_partners(row: SourceRow) -> list[Hashable]:
    return [*its_seconds(row), *its_ids(row), row.price]


def _is_next_row(cancel: Entry, correction: Entry) -> bool:
    next_rows = {(row.batch, row.position + 1) for row in cancel.rows}
    return any(row.arrival in next_rows for row in correction.rows)


class _Fallback:
    """Rule 7: an amendment that is still unmatched withdraws a trade if only one could fit.

    If several twins fit, the last of them is withdrawn.
    """

    def __init__(self, versions: list[Entry]) -> None:
        self._near = Lookup(versions, _keys_of_partners).near

    def version_meant(self, amendment: Entry) -> Entry | None:
        near = self._near(amendment)
        standing = [v for v in near if not v.withdrawn_by and _may_withdraw(amendment, v)]
        if cited := [v for v in standing if amendment.any_wordings(_cites_earlier, v)]:
            return max(cited, key=lambda v: (_reported(v), v.arrival))
        terms, fits = amendment.terms, []
        if amendment.is_correction:
            fits = [version for version in standing if _may_correct(amendment, version)]
        elif not any(_repeats_terms(amendment, version) for version in near):
            fits = [version for version in standing if _may_reverse(terms, version.terms)]
        are_twins = not any(differences(version.terms, fits[0].terms) for version in fits)
        return fits[-1] if fits and are_twins else None


def _may_correct(correction: Entry, version: Entry) -> bool:
    """Whether a correction that came without a cancel may replace this version.

    The version must have the same symbol and time, and differ in at most one other term.
    """
    is_earlier = version.is_trade or bool(version.target and version.arrival < correction.arrival)
    return (
        is_earlier
        and version.terms.symbol == correction.terms.symbol
        and correction.any_wordings(same_time, version)
        and differences_but_time(version.terms, correction.terms) <= 1
    )


def _may_reverse(reversal: SourceRow, version: SourceRow) -> bool:
    """Whether the reversal has the version's day, price and size, and contradicts no other term.

    The time of day is ignored. A dealer types a reversal in afresh, often with a different time.
    """
    if reversal.action != Action.REVERSAL or reversal.size is None:
        return False
    is_exact = (version.price, version.size) == (reversal.price, reversal.size)
    is_same_day = version.trading_day == reversal.trading_day
    return is_exact and is_same_day and not differences_but_time(version, reversal)


def _cites_earlier(amendment: SourceRow, version: SourceRow) -> bool:
    """Whether FINRA's amendment cites this version, and came after it.

    Their terms need not agree, since a correction between the two may have been missed.
    """
    if not (amendment.numbering and may_mean(amendment, version)):
        return False
    is_borne_out = amendment.price is None or same_time(amendment, version)
    is_earlier = cites_own_id(amendment, version) or reporting_order(amendment, version) > 0
    return is_earlier and (is_borne_out or surely_means(amendment, version))
