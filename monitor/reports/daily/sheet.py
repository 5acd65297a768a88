"""The day's flags as a CSV that is safe to open in a spreadsheet."""

import csv
from datetime import datetime
from io import StringIO
from typing import Any

from monitor.market.prices import format_price
from monitor.market.times import NEW_YORK
from monitor.market.wording import in_32nds
from monitor.reports.daily.day import Day
from monitor.reports.flags import Episode
from monitor.store.queries.reviews import Review
from monitor.store.queries.trades import StoredTrade
from monitor.text import printable, spreadsheet_safe

COLUMNS = (
    "flag", "trade_id", "symbol", "executed_at", "new_york_time", "price", "price_32nds",
    "fair_price", "fair_sd", "residual_ticks", "size", "size_capped", "dollars_off_market", "z",
    "weight", "first_z", "conditions", "verdict", "note", "reviewed_at", "simulated",
    "probability", "pattern", "episode", "reviewed_by",
)  # fmt: skip


def flags_csv(day: Day) -> bytes:
    """A row for each flagged trade. Those of an episode share its number, as `flag`."""
    text = StringIO()
    writer = csv.DictWriter(text, COLUMNS, extrasaction="ignore")
    writer.writeheader()
    for episode in day.episodes:
        reviews = dict(episode.reviews)
        for trade in episode.prints:
            row = _row(episode, trade, reviews.get(trade)) | {"simulated": int(day.simulated)}
            writer.writerow({column: _cell(value) for column, value in row.items()})
    # Without the byte-order mark, Excel reads UTF-8 as a local code page.
    return text.getvalue().encode("utf-8-sig")


def _row(episode: Episode, trade: StoredTrade, review: Review | None) -> dict[str, Any]:
    return (
        trade._asdict()
        | (review._asdict() if review else {})
        | {
            "flag": episode.number,
            "new_york_time": f"{trade.executed_at.astimezone(NEW_YORK):%Y-%m-%d %H:%M:%S}",
            "price_32nds": _in_32nds(trade.price),
            "residual_ticks": round(trade.ticks or 0, 4),
            "dollars_off_market": trade.dollars_off and round(trade.dollars_off, 2),
        }
    )


def _in_32nds(price: float) -> str | None:
    """Blank for a price that has no such form. Written 99-10, Excel would read October 1999."""
    written = in_32nds(price)
    return written.replace("-", "'") if written == format_price(price) and price > 0 else None


def _cell(value: Any) -> Any:
    if isinstance(value, datetime):
        return value.isoformat()
    return spreadsheet_safe(printable(value)) if isinstance(value, str) else value
