"""One source may round a time up to the next second, where another cuts it or gives it whole.

Such rows are stored in different seconds, so `gather` never sees them together. They are brought
to one time here, for the fold alone.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import copy
from datetime import UTC, datetime, timedelta

from monitor.market.trade import WITHDRAWALS, Action, TradeReport
from monitor.store.ledger.rules.entries import Entry
from monitor.store.ledger.rules.identity import Second, second_of
from monitor.store.ledger.rules.likeness import could_be_one, differences, price_band, share_id

_SECOND = timedelta(seconds=1)


def seconds_beside(report: TradeReport) -> list[Second]:
    """The other seconds in which a source may have this row."""
    fraction = report.executed_at.microsecond
    steps = [] if fraction else [-1]
    if fraction >= 500_000 or (report.source_id and not fraction):
        steps.append(1)
    moment = report.executed_at.astimezone(UTC)
    return [(report.symbol, (moment + step * _SECOND).isoformat()[:19]) for step in steps]


def differ_by_rounding(one: TradeReport, other: TradeReport) -> bool:
    """Whether the rows may tell of one thing, but that a time was rounded up.

    Two whole seconds in turn may as well be two trades, so then it takes an id to tell.
    """
    early, late = (one, other) if one.executed_at < other.executed_at else (other, one)
    gap = late.executed_at - early.executed_at
    is_named = share_id(one, other) and one.numbering == other.numbering
    if late.executed_at.microsecond or not (gap <= _SECOND / 2 or (gap == _SECOND and is_named)):
        return False
    early = early._replace(executed_at=late.executed_at)
    if early.action not in WITHDRAWALS and late.action not in WITHDRAWALS:
        early = early._replace(action=late.action)  # a final file has corrections as plain rows
    return bool(gap) and could_be_one(early, late)


def aligned(entries: Sequence[Entry]) -> dict[Entry, Entry]:
    """For each entry that rounding bears on, what to fold in its place. Two may have the same."""
    if len({telling.delivery for entry in entries for telling in entry.tellings}) < 2:
        return {}
    stand_ins: dict[Entry, Entry] = {}
    moved: dict[Second, dict[Entry, datetime]] = defaultdict(dict)
    for first, later in sorted(_pairs(entries), key=lambda pair: _unlikeness(*pair)):
        if first not in stand_ins and later not in stand_ins:
            moment = moved[second_of(later.report)][later] = first.report.executed_at
            stand_ins[first], stand_ins[later] = _at(moment, first), _at(moment, later)
            if first.report.action is later.report.action:
                stand_ins[first].add(stand_ins[later])
                stand_ins[later] = stand_ins[first]
    near: dict[Second, list[Entry]] = defaultdict(list)
    for entry in entries if moved else ():
        near[second_of(entry.report)].append(entry)
    for second, moments in moved.items():
        rest = [entry for entry in near[second] if entry not in stand_ins]
        stand_ins |= {entry: _at(moment, entry) for entry, moment in _followers(rest, moments)}
    return stand_ins


def _followers(rest: list[Entry], moved: dict[Entry, datetime]) -> Iterator[tuple[Entry, datetime]]:
    """Of a second's other rows, those that only the later source has of the same histories."""
    trades = [entry for entry in rest if entry.report.action is Action.TRADE]
    for entry in rest:
        own = [row for row in moved if entry.deliveries <= row.deliveries]
        if entry.report.action is Action.TRADE:
            rows = [r for r in own if r.is_correction and differences(r.report, entry.report) <= 1]
        else:
            rows = own + trades
        nearest = min(rows, key=lambda row: differences(row.report, entry.report), default=None)
        if nearest in moved:
            yield entry, moved[nearest]


def _pairs(entries: Sequence[Entry]) -> Iterator[tuple[Entry, Entry]]:
    places: dict[tuple[Second, int], list[Entry]] = defaultdict(list)
    for entry in entries:
        places[second_of(entry.report), price_band(entry.report.price)].append(entry)
    for (_, band), group in places.items():
        for first in group:
            for second in seconds_beside(first.report):
                yield from (
                    (first, later)
                    for step in (-1, 0, 1)
                    for later in places.get((second, band + step), ())
                    if first.arrival < later.arrival
                    and first.deliveries.isdisjoint(later.deliveries)
                    and differ_by_rounding(first.report, later.report)
                )


def _unlikeness(one: Entry, other: Entry) -> tuple[object, ...]:
    is_other_action = one.report.action is not other.report.action
    return not share_id(one.report, other.report), is_other_action, one.arrival, other.arrival


def _at(moment: datetime, entry: Entry) -> Entry:
    moved = copy(entry)
    moved.report = entry.report._replace(executed_at=moment)
    moved.wordings = [wording._replace(executed_at=moment) for wording in entry.wordings]
    moved.answers = set(entry.answers)
    return moved
