"""Decides which rows an amendment may be about.

An amendment is linked to the rows whose id it cites. A correction is also linked to the cancel that
comes with it. These are the only links between rows of different symbols or days.
"""

import re
from datetime import date, timedelta

from monitor.market.times import NEW_YORK
from monitor.market.trade import Action
from monitor.store.ledger.rules.identity import SourceRow
from monitor.store.ledger.rules.likeness import (
    differ,
    differences,
    differences_but_time,
    plain_id,
    reporting_order,
    same_price,
    same_time,
)

REACH = timedelta(days=31)  # FINRA lets cancels and corrections reach back 20 business days
# A short id such as 1234567, or a small padded number such as T00000007, may come from a counter
# that starts again each day. Any other id is taken to name one trade on all days.
_COUNTER = re.compile(r".{1,7}|\D*0*\d{1,4}")


def are_linked(one: SourceRow, other: SourceRow) -> bool:
    """Whether either row may be about the other, so that they must be reconciled together."""
    pairs = (one, other), (other, one)
    return any(may_mean(*pair) or may_accompany(*pair) for pair in pairs)


def bears_cited_id(amendment: SourceRow, row: SourceRow) -> bool:
    """Whether the row has the id that the amendment cites, or cites that id itself."""
    if amendment.target_id is None or amendment.numbering != row.numbering:
        return False
    return plain_id(amendment.target_id) in (plain_id(row.source_id), plain_id(row.target_id))


def cites_own_id(amendment: SourceRow, version: SourceRow) -> bool:
    """Whether the amendment names this very version, and not just the trade that it belongs to."""
    return (
        bears_cited_id(amendment, version)
        and plain_id(amendment.target_id) == plain_id(version.source_id)
        and not version.is_cancel
        and not differ(amendment.original_reported_on, version.reported_on)
    )


def surely_means(amendment: SourceRow, row: SourceRow) -> bool:
    """Whether the row has both the id and the reporting date that the amendment cites.

    The id alone is no proof, since sources reuse ids on other days.
    """
    if not (amendment.original_reported_on and bears_cited_id(amendment, row)):
        return False
    cited = plain_id(amendment.target_id), amendment.original_reported_on
    if cited == (plain_id(row.target_id), row.original_reported_on):
        return True
    return row.reported_on is not None and cites_own_id(amendment, row)


def may_mean(amendment: SourceRow, row: SourceRow) -> bool:
    """Whether the amendment may be about this row.

    The row must have the cited id. Since ids are reused, its date or its terms must support the
    link too, and a row of another day needs more support than one of the same day. docs/schema.md
    lists the cases, under "Rules 2 to 4".
    """
    if not bears_cited_id(amendment, row):
        return False
    later_by = date.fromisoformat(amendment.trading_day) - date.fromisoformat(row.trading_day)
    if abs(later_by) > REACH:
        return False
    if surely_means(amendment, row):
        return True
    # Both give reporting dates, which do not match.
    if amendment.original_reported_on and row.reported_on:
        return False
    is_unique = not _COUNTER.fullmatch(plain_id(amendment.target_id) or "")
    changed = differences_but_time(amendment, row)
    if not amendment.is_cancel:
        if amendment.symbol != row.symbol:
            return not later_by and (is_unique or same_time(amendment, row))
        return not later_by or changed <= (1 if is_unique else 0)
    if amendment.symbol != row.symbol or later_by.days < 0:
        return False
    if not later_by:
        may_be_its_own_id = amendment.action == Action.REVERSAL and not amendment.original_id
        return not may_be_its_own_id or same_price(amendment, row)
    if is_unique:
        return amendment.price is None or same_price(amendment, row)
    return same_price(amendment, row) and not changed


def may_accompany(cancel: SourceRow, correction: SourceRow) -> bool:
    """Whether the cancel may give the old terms of the trade that the correction replaces.

    FINRA sends each correction as two such rows, and so do some vendors.
    """
    if (cancel.action, correction.action) != (Action.CANCEL, Action.CORRECTION):
        return False
    if cancel.numbering == correction.numbering:
        if cancel.numbering and reporting_order(cancel, correction):
            return False
        if cancel.target_id and correction.target_id:
            return may_mean(correction, cancel)
    if cancel.symbol == correction.symbol and same_time(cancel, correction):
        return True
    # Otherwise the correction must change just the symbol, the time of day or the date.
    clocks = {row.moment.astimezone(NEW_YORK).time() for row in (cancel, correction)}
    is_near = cancel.trading_day == correction.trading_day or len(clocks) == 1
    return is_near and differences(cancel, correction) == 1 and same_price(cancel, correction)
