"""Which trade an amendment names by its id, and how far that id can be believed."""

import math
import re
from datetime import timedelta
from enum import IntEnum
from itertools import product

from monitor.market.times import NEW_YORK, trading_day
from monitor.market.trade import Action, TradeReport
from monitor.store.ledger.rules.entries import Entry
from monitor.store.ledger.rules.likeness import (
    differ,
    differences,
    differences_but_time,
    plain_id,
    same_price,
    same_time,
)

REACH = timedelta(days=31)  # cancels and corrections reach back 20 business days
_LONG_WEEKEND = timedelta(days=4)
_LONGEST_COUNTER = 7  # digits in FINRA's numbers, which start again each day
_PADDED_COUNTER = re.compile(r"\D*0*\d{1,4}")  # as T00000007


class Bearing(IntEnum):
    NONE = 0
    LIKELY = 1
    SURE = 2


def cited_id(report: TradeReport) -> str | None:
    """The id of the trade that an amendment names, as written. FINRA numbers its rows anew."""
    if report.action is Action.TRADE:
        return None
    is_new = report.numbering and report.action is not Action.CANCEL
    return report.original_id or (None if is_new else report.source_id)


def named_id(report: TradeReport) -> str | None:
    """The cited id, in the form in which ids are compared."""
    return plain_id(cited_id(report))


def bearing(amendment: TradeReport, version: TradeReport) -> Bearing:
    """How well a trade or correction fits the id that an amendment names.

    An id is proof only together with its series and report date. Without them, the terms must
    bear it out, for sources reuse ids across days and symbols, and even within a day.
    """
    name = named_id(amendment)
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
        name = named_id(cancel) or ""
        return not _may_recur(cancel) or (gap <= _LONG_WEEKEND and not name.isdigit())
    is_borne_out = not (_may_recur(cancel) and differences_but_time(cancel, trade))
    return same_price(cancel, trade) and is_borne_out


def _may_recur(amendment: TradeReport) -> bool:
    """Whether the id may be a counter. Any other names one trade for good."""
    name = named_id(amendment) or ""
    return len(name) <= _LONGEST_COUNTER or bool(_PADDED_COUNTER.fullmatch(name))


def names_borne(version: Entry) -> set[str | None]:
    """A later amendment may cite a correction by its own id, or by that of its trade."""
    ids = (name for told in version.wordings for name in (told.source_id, told.original_id))
    return set(map(plain_id, ids)) - {None}


def has_own_id(version: Entry) -> bool:
    """Whether a correction has an id beside that of what it corrects."""
    return any(
        told.original_id
        and told.source_id
        and (told.numbering or plain_id(told.source_id) != plain_id(told.original_id))
        for told in version.wordings
    )


def cites(amendment: Entry, version: Entry) -> bool:
    """Whether it names this very version by its own id, and not merely its trade."""
    return any(
        mine.numbering == theirs.numbering
        and theirs.source_id
        and named_id(mine) == plain_id(theirs.source_id)
        and not differ(mine.original_reported_on, theirs.reported_on)
        for mine in amendment.wordings
        for theirs in version.wordings
    )


def shared_series(row: Entry, correction: Entry) -> list[str | None]:
    """The series in which both have ids. FINRA's have names, and the vendors' is None."""
    return [
        mine.numbering
        for mine, theirs in product(row.wordings, correction.wordings)
        if mine.numbering == theirs.numbering
        and (mine.numbering or (mine.source_id and named_id(theirs)))
    ]
