"""Decides which of one day's rows a new version of a file has withdrawn.

A row may be missing from a file for harmless reasons. The file may have been read while half
written, or overwritten with another day's trades. Or it may *roll*: it keeps only the latest rows,
so the oldest roll off as new ones come. None of that withdraws a row.

A missing row is withdrawn only if the file is plainly a new version of that row's day, and the row
is gone from between others. For example, if the rows A B C D become A B D, then C is withdrawn. If
they become B C D E, or A B, nothing is.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from monitor.market.trade import Action
from monitor.store.ledger.rules.identity import SourceRow

FEW = 10  # trades or rows
_HALF_HOUR = 1800  # in seconds. Time zones differ by multiples of it


class Comparison(NamedTuple):
    """How one day's rows differ between two versions of a file. Rows are given by their keys."""

    # Whether the file is a new version of this day, and not just another file that touches it.
    is_new_version: bool
    dropped: set[str]  # the rows that a new version withdraws
    absent: set[str]  # all rows that the file no longer has, even if they have only rolled off
    # What to compare the next version with: the file's rows, and at either end the missing rows
    # that may only have been cut off.
    order: list[str]
    may_roll: bool  # the argument of `compare`


def is_too_many(withdrawn: int, standing: int) -> bool:
    """Whether a changed file withdraws so many of a day's trades that a person should decide.

    The manual calls this check the guard.
    """
    return withdrawn > FEW and withdrawn > standing / 20


def compare(
    old: Sequence[SourceRow], new: Sequence[SourceRow], days_later: int, *, may_roll: bool
) -> Comparison:
    """Compares one day's rows of two versions, each in its file's order.

    The new version ends `days_later` than the old, which may be negative. If the file `may_roll`,
    its oldest rows may be missing because they have rolled off.
    """
    old_keys, new_keys = {row.key for row in old}, {row.key for row in new}
    absent, order = old_keys - new_keys, [row.key for row in new]
    added = [row for row in new if row.key not in old_keys]
    missing = _not_amended([row for row in old if row.key in absent], added)
    rewritten = _count_rewritten(missing, added)
    # If most rows were rewritten, the whole day was issued again, and all the old rows go.
    if 2 * rewritten > len(old):
        dropped = {row.key for row in missing}
    else:
        head, tail = _missing_ends(old, new_keys)
        has_new_head, has_new_tail = order[0] not in old_keys, order[-1] not in old_keys
        # Rows may be missing at an end because the file rolls or is half written. That cannot be
        # the reason at an end where the file has new rows.
        at_ends = {*(() if has_new_head else head), *(() if has_new_tail else tail)}
        if may_roll:
            at_ends |= _oldest_of_each_symbol(old, new, added)
        dropped = _within_span(missing, new, added) - at_ends
        # The next version may bring those rows back, unless new rows have pushed them out.
        before = [] if has_new_tail else [key for key in head if key not in dropped]
        after = [] if has_new_head else [key for key in tail if key not in dropped]
        order = before + order + after

    shared = len(old) - len(absent) + rewritten
    has_half = 2 * shared >= len(old)
    is_cut_short = not (added or dropped)
    # A file that keeps only a few hours' trades may share far less than half with its last version,
    # so a smaller overlap will do.
    is_window = shared > max(FEW, len(dropped if may_roll else missing) / 10)
    is_new_version = has_half or is_cut_short or is_window
    # Tuesday's file may repeat some of Monday's rows without being a version of Monday's file.
    if days_later > 0:
        is_new_version = has_half
    # Likewise, a reissue of Monday's file shares those rows without being a version of Tuesday's.
    elif days_later < 0:
        is_new_version = is_new_version and 2 * shared >= len(new)
    return Comparison(is_new_version, dropped, absent, order, may_roll)


def _missing_ends(old: Sequence[SourceRow], new_keys: set[str]) -> tuple[list[str], list[str]]:
    """The keys before the first row that the new version still has, and those after the last."""
    keys = [row.key for row in old]
    kept = [index for index, key in enumerate(keys) if key in new_keys]
    return (keys[: kept[0]], keys[kept[-1] + 1 :]) if kept else ([], [])


def _not_amended(missing: list[SourceRow], added: list[SourceRow]) -> list[SourceRow]:
    """The missing rows, except trades that the file now shows as a cancel or correction instead.

    Such a trade is left for its amendment to withdraw. If it were dropped, the amendment would find
    no trade, or would withdraw a twin by mistake.
    """
    cited = {row.target_id for row in added} - {None}
    cancelled = {(row.symbol, row.second, row.price) for row in added if row.is_cancel}
    return [
        row
        for row in missing
        if row.action != Action.TRADE
        or not (row.source_id in cited or (row.symbol, row.second, row.price) in cancelled)
    ]


def _count_rewritten(missing: list[SourceRow], added: list[SourceRow]) -> int:
    """How many of the missing rows the file still has, written differently.

    They may have another price or size. Or they may have the same terms, and times that have all
    moved by the same amount, as when a time zone was mended.
    """

    def but_one_term(row: SourceRow) -> set[tuple[object, ...]]:
        return {(row.symbol, row.second, row.source_id, term) for term in (row.price, row.size)}

    def in_any_zone(row: SourceRow) -> tuple[object, ...]:
        return row.symbol, row.price, row.size, row.epoch_second % _HALF_HOUR

    mended, times = set(), defaultdict(set)
    for row in added if missing else ():
        mended |= but_one_term(row)
        times[in_any_zone(row)].add(row.epoch_second)
    shifts = Counter(time - row.epoch_second for row in missing for time in times[in_any_zone(row)])
    # One row alone may resemble another by chance.
    moved = max((count for count in shifts.values() if count > 1), default=0)
    return max(moved, sum(not mended.isdisjoint(but_one_term(row)) for row in missing))


def _oldest_of_each_symbol(
    old: Sequence[SourceRow], new: Sequence[SourceRow], added: list[SourceRow]
) -> set[str]:
    """The keys of each symbol's oldest missing rows, which may have rolled off.

    In a file that is sorted by symbol, such rows vanish from the middle of the file and not from
    its ends.
    """
    new_keys, mended_at = {row.key for row in new}, {row.executed_at for row in added}
    found = set()
    for symbol in {row.symbol for row in old}:
        rows = [row for row in old if row.symbol == symbol]
        if kept := [row.executed_at for row in rows if row.key in new_keys]:
            (head, tail), newest = _missing_ends(rows, new_keys), max(kept)
            ends = {*head, *tail}
            rows = [row for row in rows if row.key in ends and row.executed_at <= newest]
        found |= {row.key for row in rows if row.executed_at not in mended_at}
    return found


def _within_span(
    missing: list[SourceRow], new: Sequence[SourceRow], added: list[SourceRow]
) -> set[str]:
    """The keys of the missing rows whose times lie between the file's first and last row.

    A rolling file may begin partway through several trades that have the same time. So a missing
    trade with the file's first time is included only if the file has a new row at that time, which
    may have replaced it.
    """
    first, last = min(row.executed_at for row in new), max(row.executed_at for row in new)
    is_first_mended = any(row.executed_at == first for row in added)
    return {
        row.key
        for row in missing
        if first <= row.executed_at <= last
        and (row.executed_at > first or row.is_cancel or is_first_mended)
    }


def continues(old: Sequence[str], new: Sequence[str]) -> bool:
    """Whether the new version differs from the old only by rows gained or lost at its ends.

    An end that has both lost rows and gained others was altered, and so gives False.
    """
    old_keys, new_keys = set(old), set(new)
    kept = [index for index, key in enumerate(old) if key in new_keys]
    if not kept or kept[-1] - kept[0] >= len(kept):
        return False
    is_head_altered = kept[0] > 0 and new[0] not in old_keys
    is_tail_altered = kept[-1] < len(old) - 1 and new[-1] not in old_keys
    return not (is_head_altered or is_tail_altered)
