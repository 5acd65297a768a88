"""Rule 8: both dealers report a trade between them, and only one of the two rows stands.

The other row is called the mirror, and gets the status `mirrored`. It is the row that FINRA did not
publish, or the buy if the source does not say which that was.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import timedelta

from monitor.market.trade import MIRRORED
from monitor.store.ledger.rules.entries import Entry
from monitor.store.ledger.rules.identity import SourceRow, SymbolDay
from monitor.store.ledger.rules.likeness import SECOND, differences_but_time

# How far apart the times of the two dealers' rows may be. If neither case applies, the rows must be
# in the same second.
IF_UNPUBLISHED = timedelta(minutes=15)  # if FINRA marks one row as not published
_IN_FINRAS_FILES = timedelta(minutes=1)

_DEALERS = ("D", "T")  # as a contra party: a dealer, or an alternative trading system


def possible_pairs(rows: Sequence[SourceRow]) -> Iterator[tuple[int, int]]:
    """Yields each pair of rows that may be the two sides of one trade, as positions in `rows`.

    The first of a pair is the mirror. A row may be in several pairs.
    """
    alike: dict[tuple[SymbolDay, float, str], list[int]] = defaultdict(list)
    for at, row in enumerate(rows):
        if row.contra_party in _DEALERS and row.side in ("B", "S"):
            alike[row.symbol_day, round(row.price or 0, 3), row.side].append(at)
    for (symbol_day, price, side), ours in alike.items():
        if mirrors := [at for at in ours if _may_mirror(rows[at])]:
            theirs = alike.get((symbol_day, price, "S" if side == "B" else "B"), [])
            theirs = sorted(theirs, key=lambda at: rows[at].moment)
            moments = [rows[at].moment for at in theirs]
            for at in mirrors:
                moment, reach = rows[at].moment, _allowed_gap(rows[at]) or SECOND
                first = bisect_left(moments, moment - reach)
                near = theirs[first : bisect_right(moments, moment + reach)]
                yield from ((at, other) for other in near if _is_other_side(rows[at], rows[other]))


def mark_mirrors(standing: list[Entry]) -> None:
    """Pairs the rows, the nearest in time first, and marks the mirror of each pair."""
    found = possible_pairs([entry.terms for entry in standing])
    pairs = [(standing[mirror], standing[other]) for mirror, other in found]
    paired: set[Entry] = set()
    for mirror, other in sorted(pairs, key=_distance):
        if mirror not in paired and other not in paired:
            mirror.status = MIRRORED
            paired |= {mirror, other}


def _distance(pair: tuple[Entry, Entry]) -> tuple[timedelta, str, str]:
    """The uids break ties, so that the result does not depend on the order of arrival."""
    mirror, other = (entry.terms for entry in pair)
    return abs(mirror.moment - other.moment), mirror.uid, other.uid


def _may_mirror(row: SourceRow) -> bool:
    """Whether it may be the second row: the one that was not published, or else the buy."""
    return row.side == "B" if row.disseminated is None else not row.disseminated


def _allowed_gap(mirror: SourceRow) -> timedelta:
    if mirror.disseminated is not None:
        return IF_UNPUBLISHED
    return _IN_FINRAS_FILES if mirror.numbering else timedelta(0)


def _is_other_side(mirror: SourceRow, other: SourceRow) -> bool:
    if mirror.second != other.second and not _allowed_gap(mirror):
        return False
    if other.disseminated == 0 and mirror.side == "S":  # neither was published, so the sell stands
        return False
    one_sided = mirror._replace(side=None, reporting_party=None, contra_party=None)
    return not differences_but_time(one_sided, other)
