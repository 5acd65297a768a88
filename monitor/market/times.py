"""Times are kept in UTC; days and clock times are New York's, and months' names are English."""

from datetime import UTC, date, datetime, time
from zoneinfo import ZoneInfo

NEW_YORK = ZoneInfo("America/New_York")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)


def trading_day(moment: datetime) -> date:
    """The New York date of a moment."""
    return moment.astimezone(NEW_YORK).date()


def new_york_moment(day: date, clock: time = time.min) -> datetime:
    """The moment, in UTC, at which a New York clock shows this time on this day."""
    return datetime.combine(day, clock, NEW_YORK).astimezone(UTC)


def month_number(text: str) -> int | None:
    """1 to 12 for `9`, `Sep`, `Sept` or `September`; None for anything else."""
    if text.isdecimal():
        return int(text) if 1 <= int(text) <= 12 else None
    for number, name in enumerate(_MONTHS, start=1):
        if len(text) >= 3 and name.startswith(text.lower()):
            return number
    return None
