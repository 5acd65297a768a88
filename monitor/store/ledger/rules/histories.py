"""Rules 2 to 4: a vendor's rows that share an id are one trade's history.

FINRA's rows need no history, because it withdraws each version with a cancel that repeats that
version's terms. `by_terms` deals with those.
"""

from collections import defaultdict
from itertools import pairwise

from monitor.market.trade import Action
from monitor.store.ledger.rules.citing import cites_own_id, may_mean, surely_means
from monitor.store.ledger.rules.entries import Entry, Lookup, its_ids, its_seconds
from monitor.store.ledger.rules.identity import UNRECORDED, SourceRow
from monitor.store.ledger.rules.likeness import (
    about_same_time,
    differences,
    differences_but_time,
    plain_id,
    reporting_order,
    same_price,
    same_terms_but_time,
    same_time,
)

# For each version that is linked to another entry, all the entries of that trade.
Histories = dict[Entry, list[Entry]]


def _may_mean(amendment: SourceRow, row: SourceRow) -> bool:
    """`may_mean`, for a vendor's amendments only."""
    return amendment.numbering is None and may_mean(amendment, row)


def _cites_a_vendors_id(amendment: Entry) -> bool:
    return any(row.target_id and not row.numbering for row in amendment.wordings)


def link_corrections(versions: list[Entry]) -> Histories:
    """Rule 2: a correction joins the trade whose id it cites.

    The links that fit best are made first, and no link may join two original trades. So if two
    trades have the same id, the correction goes to the one that it resembles.
    """
    same_id = Lookup(versions, its_ids)
    links = [
        (correction, version)
        for correction in versions
        if correction.is_correction and _cites_a_vendors_id(correction)
        for version in same_id.near(correction)
        if correction.any_wordings(_may_mean, version)
    ]
    # A vendor's end-of-day file may give a correction's terms as a plain row. That copy must not be
    # taken for the original trade.
    trades = {version for _, version in links if version.is_trade}
    copies = {trade for trade in trades if _may_be_a_copy(trade, same_id)}
    originals = {(plain_id(trade.terms.source_id), trade.terms.second) for trade in trades - copies}

    def fit(link: tuple[Entry, Entry]) -> tuple[object, ...]:
        """Higher is better, and each test outweighs all those after it."""
        correction, version = link
        new, old = correction.terms, version.terms
        order = reporting_order(old, new)
        return (
            correction.any_wordings(surely_means, version),
            not (version in copies and (plain_id(old.source_id), old.second) in originals),
            (new.symbol == old.symbol and same_time(new, old)) or differences(new, old) <= 1,
            version not in copies,
            -differences(new, old),
            new.trading_day == old.trading_day,
            order < 0 if order else version.arrival < correction.arrival,
            version.arrival,
        )

    histories: Histories = {}
    for link in sorted(links, key=fit, reverse=True):
        mine, theirs = (histories.get(entry, [entry]) for entry in link)
        joined = mine + theirs
        if mine is not theirs and sum(entry.is_trade for entry in joined) < 2:
            histories |= dict.fromkeys(joined, joined)
    return histories


def _may_be_a_copy(version: Entry, same_id: Lookup) -> bool:
    """Whether rule 3 may find that this plain row only repeats a correction."""
    return any(
        other.is_correction
        and not other.shares_a_delivery(version)
        and same_terms_but_time(other.terms, version.terms)
        for other in same_id.near(version)
    )


def absorb_copies(entries: list[Entry], histories: Histories) -> set[Entry]:
    """Rule 3: a plain row with a correction's terms, in another delivery, is that correction.

    For example, a vendor sends a trade at 101 during the day, and then corrects it to 102. Its
    end-of-day file has just one plain row, at 102. That is the same trade, and not a second one.
    Returns the rows that were merged into their corrections.
    """
    copies: set[Entry] = set()
    neighbours, same_id = Lookup(entries, its_seconds), Lookup(entries, its_ids)
    for correction in (entry for entry in reversed(entries) if entry.is_correction):
        original = next((e for e in histories.get(correction, ()) if e.is_trade), correction)
        for row in neighbours.near(correction) + neighbours.near(original):
            is_free = row.is_trade and row not in copies and row not in histories
            near = neighbours.near(row) + same_id.near(row)
            if is_free and _is_copy(row, correction, original, near):
                correction.absorb(row)
                copies.add(row)
    return copies


def _is_copy(row: Entry, correction: Entry, original: Entry, near: list[Entry]) -> bool:
    if (
        any(wording.numbering for wording in row.wordings)  # FINRA never restates a trade
        or row.shares_a_delivery(correction)
        or not same_terms_but_time(row.terms, correction.terms)
        # A correction may bear the time at which it was sent, while its copy bears the trade's.
        or not any(row.any_wordings(about_same_time, each) for each in (correction, original))
    ):
        return False
    if row.terms.source_id and _cites_a_vendors_id(correction):
        ids = its_ids(correction.terms) + its_ids(original.terms)
        is_booked_again = any(
            other.terms.is_cancel
            and correction.arrival < other.arrival < row.arrival
            and other.any_wordings(_may_mean, row)
            and not differences_but_time(other.terms, row.terms)
            for other in near
        )
        return plain_id(row.terms.source_id) in ids and not is_booked_again
    # An end-of-day file has each trade once. So if this row's delivery also has the trade that was
    # corrected, or its cancel, then the row is another trade with the same terms.
    return not any(
        other.shares_a_delivery(row)
        and (other is original or not other.shares_a_delivery(correction))
        and differences(other.terms, row.terms) <= 1
        for other in near
    )


def follow_histories(versions: list[Entry], cancels: list[Entry], histories: Histories) -> None:
    """Rule 4: a cancel joins the trade whose id it cites.

    Each trade's history is then read in order. Its last version stands, unless a cancel ends the
    trade.
    """
    same_id = Lookup(versions, its_ids)
    for cancel in filter(_cites_a_vendors_id, cancels):
        if version := _version_cited(cancel, same_id.near(cancel)):
            histories.setdefault(version, [version]).append(cancel)
    for history in {id(history): history for history in histories.values()}.values():
        _follow(_in_order(history))


def _version_cited(cancel: Entry, same_id: list[Entry]) -> Entry | None:
    """Of the versions with the cancel's id, the one that fits it best."""
    terms, fits = cancel.terms, {}
    for version in same_id:
        is_sure = cancel.any_wordings(surely_means, version)
        was_done = any(row.second <= terms.second for row in version.wordings)
        came_first, has_price = version.arrival < cancel.arrival, same_price(version.terms, terms)
        # A trade that was done after the cancel's time is another, booked under the same id.
        is_possible = is_sure or was_done or (has_price and came_first)
        if is_possible and cancel.any_wordings(_may_mean, version):
            fits[version] = (  # each test outweighs all those after it
                is_sure,
                not differences(version.terms, terms),
                not differences_but_time(version.terms, terms),
                has_price,
                reporting_order(version.terms, terms) <= 0,
                came_first,
                version.shares_a_delivery(cancel),
                version.terms.executed_at,
            )
    return max(reversed(fits), key=fits.__getitem__, default=None)


def _in_order(history: list[Entry]) -> list[Entry]:
    """One trade's entries in the order in which they happened.

    Reporting times give that order. Without them, the order in which the rows arrived does. An
    entry is listed twice if it happened twice, as when a price is corrected to 102, to 103 and back
    to 102.
    """
    entry_of = {row: e for e in history for row in e.rows if row.action == e.terms.action}
    rows = sorted(entry_of, key=lambda row: row.arrival)
    if all(row.reported_at for row in rows):
        rows.sort(key=_order_of_reporting)
        once_each = dict.fromkeys((row.reported_at, entry_of[row]) for row in rows)
        return [entry for _, entry in once_each]
    batches = defaultdict(list)
    for row in rows:
        batches[row.batch].append(entry_of[row])
    steps: list[tuple[Entry, int]] = []  # each entry, with how often it has happened by then
    for batch, listed in batches.items():
        is_newest_first = listed[-1].is_trade and not any(each.is_trade for each in listed[:-1])
        if is_newest_first and batch != UNRECORDED:
            listed.reverse()
        new = [(entry, listed[: index + 1].count(entry)) for index, entry in enumerate(listed)]
        others = [step for step in steps if step not in new]
        if listed[0].is_trade and new[0] not in steps:  # the trade has come after its amendments
            steps = new + others
        elif not set(new) <= set(steps):  # else the batch only overlaps earlier ones
            steps = others + new
    ordered = [entry for entry, _ in steps]
    if all(entry.terms.reported_on for entry in ordered):
        ordered.sort(key=lambda entry: str(entry.terms.reported_on))
    return ordered


def _order_of_reporting(row: SourceRow) -> tuple[object, ...]:
    """At one reporting time, a cancel that gives the old terms comes before the correction."""
    gives_old_terms = row.is_cancel and row.price is not None
    return row.reported_at, row.action != Action.TRADE, not gives_old_terms


def _follow(steps: list[Entry]) -> None:
    """Goes through one trade's history, and records what each correction and cancel withdraws."""
    last_step = {entry: index for index, entry in enumerate(steps)}
    entries = sorted(last_step, key=last_step.__getitem__)
    cancels = [entry for entry in entries if entry.terms.is_cancel]
    versions = _versions_in_order([entry for entry in entries if entry not in cancels], cancels)
    first, final = versions[0], versions[-1]
    for old, new in pairwise(versions):
        new.withdraw(old)

    def ends_the_trade(cancel: Entry, meant: list[Entry]) -> bool:
        if final.is_trade or (final in meant and last_step[cancel] > last_step[final]):
            return True
        # A cancel that arrived before the last correction usually just accompanies it. But it does
        # end the trade if the batches must have come out of order: if it has the last correction's
        # terms and no other version's, or if it has no price and arrived even before the trade.
        if not first.is_trade or final not in meant or steps.count(final) > 1:
            return False
        is_before_trade = last_step[cancel] < last_step[first]
        return is_before_trade if cancel.terms.price is None else meant == [final]

    for cancel in cancels:
        meant = _versions_with_terms(cancel, versions)
        if ends_the_trade(cancel, meant):
            cancel.withdraw(final)
        elif older := [version for version in meant if version is not final]:
            cancel.withdraw(min(older, key=lambda version: len(version.withdrawn_by)))
        elif meant and len(steps) > 2:
            cancel.target = final  # it came with the correction, and does not withdraw it
    endings = [last_step[cancel] for cancel in final.withdrawn_by]
    if first.is_trade and endings and steps.index(first) < max(endings) < last_step[first]:
        first.withdrawn_by.clear()  # its row came again after the cancel, so it is booked again


def _versions_in_order(versions: list[Entry], cancels: list[Entry]) -> list[Entry]:
    """Puts the original first, and the version that should stand last.

    That is the last correction to arrive, unless it is known to have been replaced. There are two
    ways to know. Another correction may cite it by an id that only it has. Or the source may send a
    cancel for each version that it replaces, and have sent one for this correction.
    """

    def is_cited(version: Entry) -> bool:
        has_own_id = len(set(its_ids(version.terms)) - {None}) == 2
        return has_own_id and any(other.any_wordings(cites_own_id, version) for other in versions)

    def has_cancel(version: Entry) -> bool:
        return any(_versions_with_terms(cancel, versions) == [version] for cancel in cancels)

    def may_be_last(version: Entry) -> tuple[bool, ...]:
        is_cancelled = cancels_each_version and has_cancel(version)
        return version.is_correction, not is_cited(version), not is_cancelled

    cancels_each_version = any(version.is_trade and has_cancel(version) for version in versions)
    final = max(reversed(versions), key=may_be_last)
    return sorted(versions, key=lambda version: (version.is_correction, version is final))


def _versions_with_terms(cancel: Entry, versions: list[Entry]) -> list[Entry]:
    """The versions whose terms fit the cancel's best.

    A cancel may have its version's time, or the time at which it was sent. So a version with the
    same time is preferred, but none is required.
    """
    terms = cancel.terms
    priced = [v for v in versions if terms.price is None or same_price(v.terms, terms)]
    timed = [version for version in priced if cancel.any_wordings(same_time, version)]
    gaps = {version: differences_but_time(version.terms, terms) for version in timed or priced}
    return [version for version, gap in gaps.items() if gap == min(gaps.values())]
