"""A report's flags as CSV files that are safe to open in a spreadsheet."""

from collections.abc import Iterable
from typing import Any

from monitor.market.off_market import amounts
from monitor.market.prices import format_price
from monitor.market.times import NEW_YORK
from monitor.market.wording import in_32nds
from monitor.reports.flags import Episode, Group
from monitor.reports.history import CLEARED_COLUMNS, cleared_rows
from monitor.reports.pages import spreadsheet
from monitor.store.queries.reviews import Review
from monitor.store.queries.trades import StoredTrade

COLUMNS = (
    "flag", "trade_id", "symbol", "executed_at", "new_york_time", "price", "price_32nds",
    "fair_price", "fair_sd", "residual_ticks", "size", "size_capped", "dollars_off_market", "z",
    "weight", "first_z", "conditions", "verdict", "note", "reviewed_at", "simulated",
    "probability", "pattern", "episode", "reviewed_by",
)  # fmt: skip


def flag_sheets(
    episodes: Iterable[Episode], cleared: Iterable[Group], simulated: bool
) -> dict[str, bytes]:
    """A file for the standing flags and one for those that have cleared, by their names."""
    flags = []
    for episode in episodes:
        reviews = dict(episode.reviews)
        flags += [_row(episode, trade, reviews.get(trade), simulated) for trade in episode.prints]
    labelled = ([*row, int(simulated)] for row in cleared_rows(cleared))
    return {
        "flags.csv": spreadsheet(COLUMNS, flags),
        "cleared.csv": spreadsheet((*CLEARED_COLUMNS, "simulated"), labelled),
    }


def _row(episode: Episode, trade: StoredTrade, review: Review | None, simulated: bool) -> list[Any]:
    total = amounts([trade])  # a roll's leg gets half, so the column's sum counts a roll once
    values = {
        **trade._asdict(),
        **(vars(review) if review else {}),
        "flag": episode.number,
        "new_york_time": f"{trade.executed_at.astimezone(NEW_YORK):%Y-%m-%d %H:%M:%S}",
        "price_32nds": _in_32nds(trade.price),
        "residual_ticks": round(trade.ticks or 0, 4),
        "dollars_off_market": total and round(total.dollars_off, 2),
        "simulated": int(simulated),
    }
    return [values.get(name) for name in COLUMNS]


def _in_32nds(price: float) -> str | None:
    """The price as 99'10, or None if it cannot be written in 32nds, as a negative one cannot.

    The usual hyphen is avoided because Excel would read 99-10 as October 1999.
    """
    written = in_32nds(price)
    return written.replace("-", "'") if written == format_price(price) and price > 0 else None
