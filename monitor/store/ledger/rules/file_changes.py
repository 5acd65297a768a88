"""What a new version of a watched file says of the rows of the last.

A file may grow, be caught half rewritten, drop its oldest rows or start a new day. None of that
withdraws a row. Only a row that is gone from amid the others, or that was altered, is withdrawn.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from monitor.market.trade import TradeReport

_HALF_HOUR = 1800  # zones differ by multiples of it


class Comparison(NamedTuple):
    withdrawn: set[str]
    is_another_file: bool  # it has only its name in common with the last
    cut_off: list[str]  # the last rows, which may yet be written again


def compare(old: Sequence[str], new: Sequence[str], rows: Mapping[str, TradeReport]) -> Comparison:
    """The versions are keys in the files' order. `rows` has the row of every key in either."""
    was, is_now = set(old), set(new)
    missing = [key for key in old if key not in is_now]
    fresh = [key for key in new if key not in was]
    altered = _with_counterparts(missing, fresh, rows)
    shared = [at for at, key in enumerate(old) if key in is_now]
    if not shared and 2 * len(altered) <= min(len(old), len(new)):
        return Comparison(set(), bool(new), [] if new else list(old))
    anchors = [at for at, key in enumerate(old) if key in is_now or key in altered]
    head, tail = old[: anchors[0]], old[anchors[-1] + 1 :]
    withdrawn = set(missing) - {*head, *tail}
    kept = [at for at, key in enumerate(new) if key in was]
    if kept:
        withdrawn |= _passed_over(head, new[: kept[0]], new[kept[0]], rows)
        withdrawn |= _passed_over(tail, new[kept[-1] + 1 :], new[kept[-1]], rows)
    is_newest_first = bool(kept and kept[0]) and not altered
    cut_off = [] if is_newest_first else [key for key in tail if key not in withdrawn]
    return Comparison(withdrawn, False, cut_off)


def _with_counterparts(
    missing: list[str], fresh: list[str], rows: Mapping[str, TradeReport]
) -> set[str]:
    """The missing rows that a fresh row resembles in all but a term or two."""
    offered = Counter(trait for key in fresh for trait in _traits(rows[key]))
    altered = set()
    for key in missing:
        if trait := next((trait for trait in _traits(rows[key]) if offered[trait]), None):
            offered[trait] -= 1
            altered.add(key)
    return altered


def _traits(row: TradeReport) -> Iterator[tuple[object, ...]]:
    second = int(row.executed_at.timestamp())
    yield "but price", second, row.symbol, row.source_id
    yield "but symbol", second, row.price, row.size
    yield "but zone", second % _HALF_HOUR, row.symbol, row.price, row.size, row.source_id
    if row.source_id:
        yield "but time", row.executed_at.date(), row.symbol, row.price, row.size, row.source_id


def _passed_over(
    edge: Sequence[str], beyond: Sequence[str], anchor: str, rows: Mapping[str, TradeReport]
) -> set[str]:
    """Of the rows lost at one end, those whose time the new rows at that end go past."""
    times = [rows[key].executed_at for key in (anchor, *beyond)]
    first, last = min(times), max(times)
    return {key for key in edge if first < rows[key].executed_at < last}


def continues(old: Sequence[str], new: Sequence[str]) -> bool:
    """Whether the new version has only grown, shrunk or rolled on at its ends."""
    was, is_now = set(old), set(new)
    shared = [at for at, key in enumerate(old) if key in is_now]
    if not shared or shared[-1] - shared[0] >= len(shared):
        return False
    is_head_altered = shared[0] > 0 and new[0] not in was
    return not (is_head_altered or (shared[-1] < len(old) - 1 and new[-1] not in was))
