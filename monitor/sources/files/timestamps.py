"""Dates, times of day and the two together, as people and their tools write them.

Every parser raises ValueError with the cause.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from decimal import Decimal
from functools import lru_cache, partial
from typing import Literal

from monitor.config.files import DateOrder
from monitor.market.codes import is_blank
from monitor.market.times import NEW_YORK, month_number
from monitor.sources.files.batches import PADDING, trimmed
from monitor.sources.files.numbers import as_digits
from monitor.sources.files.zones import stated_zone

# Asked only of a date like 9/8/2025, since the answer may take a pass over the file.
OrderOf = Callable[[str], DateOrder]

# What a bare number in a column of times can be.
ClockForm = Literal[
    "HHMMSS", "HHMM", "HHMMSSmmm", "seconds", "milliseconds", "microseconds", "nanoseconds"
]
# Given an example, what the bare numbers in the column of times are; None for whole timestamps.
FormOf = Callable[[str], ClockForm | None]
# Given a time cell and a date cell whose dates differ, whether the date cell is to be believed.
DateWins = Callable[[str, str], bool]

_YEARS = range(1990, 2100)

_EXCEL_EPOCH = date(1899, 12, 30)
_SAS_EPOCH = date(1960, 1, 1)  # and Stata's
_DAYS_FROM_SAS_TO_R = 3653
# What tools put before a bare time of day: their day zero, or a span of no days.
_NO_DAY = re.compile(
    r"""^(?: (?:1899[-/.]12[-/.]3[01] | (?:000[01]|1900|1904|1960|1970)[-/.]01[-/.]0[01]
    | (?:12/3[01]|3[01][/.]12)[/.]1899 | 0?[01][/.]0?[01][/.]19(?:00|04|60|70)
    | 0?1-?JAN-?(?:19(?:00|60|70)|60) | 3[01]-?DEC-?1899) [TD:\ ] | 0\ DAYS?,?\  | 0D ) (?=\d)""",
    re.IGNORECASE | re.VERBOSE,
)
_NO_FRACTION = re.compile(r"^(\d{8}|\d{14})[.,]0+$")  # a packed date that became a float
_WEEKDAY = re.compile(r"^(MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*\.?,? ", re.IGNORECASE)
_SERIAL = re.compile(r"(0|\d{5})([.,]\d+)?", re.ASCII)
_EPOCH_COUNT = re.compile(r"([12]\d{9}(?:\d{3}){0,3})(?:\.\d+)?", re.ASCII)
_COUNTED_CLOCK = re.compile(r"(\d{1,14})(?:[.,](\d+))?", re.ASCII)
_COUNTS_IN_A_SECOND = {
    "seconds": 1,
    "milliseconds": 10**3,
    "microseconds": 10**6,
    "nanoseconds": 10**9,
}


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.ASCII | re.IGNORECASE | re.VERBOSE)


_EITHER_ORDER = _pattern(r"(\d\d?) ([-/.])\ ? (\d\d?) \2\ ? (\d{4}|(?<!-)\d\d) (?!\d)")
_ONE_ORDER = [
    _pattern(r"(?P<year>\d{4}) [-/.] (?P<month>\d\d?|[A-Z]{3}) [-/.] (?P<day>\d\d?) (?!\d)"),
    _pattern(r"(?P<year>\d{4}) (?P<month>\d\d) (?P<day>\d\d) (?=\d{6}(?:\.\d+|\d{3})?$|\D|$)"),
    _pattern(
        r"""(?P<day>\d\d?) (?:ST|ND|RD|TH|\.)? [-/ ]? (?P<month>[A-Z]{3,9}) [.,]? [-/ ]?
        (?P<year>\d{4}|\d\d(?!:\d\d(?::\d\d)?$)) (?!\d)"""
    ),
    _pattern(
        r"""(?P<month>[A-Z]{3,9}) \.? [-/ ] (?P<day>\d\d?) (?:ST|ND|RD|TH)? ,? [-/ ]
        (?P<year>\d{4}|\d\d(?!:)) (?!\d)"""
    ),
]
_BEFORE_CLOCK = _pattern(r"^(?:,?\ AT\ |[TD_:]|[-, ]+)")
_PLAIN_CLOCK = _pattern(r"(?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d")
_CLOCK = _pattern(
    r"""(?: (?P<hour>\d\d?) (?P<mark>[:.]) (?P<minute>\d\d) (?:(?P=mark)(?P<second>\d\d))?
          | (?P<packed>\d{6}(?:\d{3}$)?) | (?P<bare_hour>\d\d?)(?=\ ?[AP]\.?M) )
    (?: (?: [.,] | (?<=:\d\d:\d\d):(?=\d{3}) ) (?P<fraction>\d+) )?
    (?:\ ?(?P<half>[AP])\.?M\.?)? \ ?(?P<zone>[-+A-Z\[(].*)?"""
)
# Time spans, as ISO 8601 and R write them.
_SPAN = _pattern(
    r"""(?:P(?:0D)?T)? (?P<hour>\d\d?)H (?:\ ?(?P<minute>\d\d?)M)?
      (?:\ ?(?P<second>\d\d?(?:\.\d+)?)S)?
    | (?:PT)? (?P<seconds>\d{1,5}(?:\.\d+)?) \ ?S(?:ECS)? (?:\ \(~.*\))?"""
)


def _tidy(text: str) -> str:
    text = " ".join(trimmed(text).lstrip("'").split())
    return _NO_FRACTION.sub(r"\1", _WEEKDAY.sub("", text))


def _year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else 1990 + (int(digits) - 90) % 100


def _make_date(year: int, month: int | None, day: int) -> date | None:
    try:
        return date(year, month or 0, day)
    except ValueError:
        return None


def possible_dates(text: str) -> dict[DateOrder, date]:
    """The valid readings of a text that starts like 9/8/2025; none for any other text."""
    match = None if _PLAIN_CLOCK.fullmatch(text) else _EITHER_ORDER.match(_tidy(text))
    if not match:
        return {}
    first, second, year = int(match[1]), int(match[3]), _year(match[4])
    readings: dict[DateOrder, date | None] = {
        "month-first": _make_date(year, first, second),
        "day-first": _make_date(year, second, first),
    }
    return {order: day for order, day in readings.items() if day}


def split_date(text: str, order_of: OrderOf) -> tuple[date | None, str]:
    """The date that a text starts with, if any, and the time of day that is left."""
    text = _NO_DAY.sub("", _tidy(text))
    if is_serial(text):
        return _split_serial(text)
    day: date | None
    if match := _EITHER_ORDER.match(text):
        readings = possible_dates(text)
        if len(set(readings.values())) == 1 and len(readings) == 2:
            day = readings["month-first"]
        elif readings and (order := order_of(match[0])) not in readings:
            raise ValueError(f"date {match[0]!r} is not {order}, as the file's other dates are")
        else:
            day = readings[order] if readings else None
    elif match := next(filter(None, (form.match(text) for form in _ONE_ORDER)), None):
        day = _make_date(_year(match["year"]), month_number(match["month"]), int(match["day"]))
    else:
        return None, text
    if day is None:
        raise ValueError(f"date {match[0]!r} does not exist")
    if day.year not in _YEARS:
        raise ValueError(f"date {match[0]!r} is outside the years {_YEARS[0]} to {_YEARS[-1]}")
    return day, _BEFORE_CLOCK.sub("", text[match.end() :])


def follows_dummy_date(text: str) -> bool:
    return bool(_NO_DAY.match(_tidy(text)))


def is_serial(text: str) -> bool:
    """Whether a text could be Excel's count of days, with the time of day as its fraction."""
    return bool(_SERIAL.fullmatch(text.strip(PADDING)))


def _split_serial(text: str) -> tuple[date | None, str]:
    serial = float(text.replace(",", "."))
    day = _EXCEL_EPOCH + timedelta(days=int(serial))
    if serial >= 1 and day.year not in _YEARS:
        return None, text
    decimals = re.split("[.,]", text + ".")[1]
    seconds = float(f"0.{decimals}0") * 86_400
    # Few decimals cannot hit a whole second exactly, though that is what they stand for.
    is_whole = abs(seconds - round(seconds)) <= 86_400 / 2 * 0.1 ** len(decimals)
    seconds = min(round(seconds, 0 if is_whole else 3), 86_399.999)
    clock = (datetime.min + timedelta(seconds=seconds)).time().isoformat()  # noqa: DTZ901
    return day if serial >= 1 else None, clock if seconds else ""


def parse_day_count(text: str) -> date | None:
    """The date that SAS and Stata write as days since 1960; None for any other text.

    R counts from 1970, so a count is theirs only if as R's it would lie in the future.
    """
    count = re.fullmatch(r"([12]\d{4})(?:\.0+)?", text.strip(PADDING))
    if not count:
        return None
    day = _SAS_EPOCH + timedelta(days=int(count[1]))
    as_r_counts = day + timedelta(days=_DAYS_FROM_SAS_TO_R)
    if as_r_counts <= datetime.now(UTC).date() + timedelta(days=366):  # settlement lies ahead
        raise ValueError(
            f"date {count[0]!r} is ambiguous: it is {day} to SAS and Stata but {as_r_counts} to R; "
            "export it formatted as a date"
        )
    return day


def parse_epoch_time(text: str) -> datetime | None:
    """Seconds since an epoch, or their thousandths, millionths or billionths; else None.

    Unix time is UTC's, and does not reach two billion until 2033. SAS and Stata passed it in 2023,
    counting from 1960 in no zone.
    """
    match = _EPOCH_COUNT.fullmatch(text.strip(PADDING))
    if not match or (match[1].startswith("20") and _is_packed_date(match[1])):
        return None
    span = timedelta(microseconds=int(Decimal(match[0]).scaleb(16 - len(match[1]))))
    if match[1].startswith("1"):
        return datetime.fromtimestamp(0, UTC) + span
    return datetime.combine(_SAS_EPOCH, time.min) + span if len(match[1]) <= 13 else None


def _is_packed_date(digits: str) -> bool:
    """2025090810 could as well be a date and an hour."""
    return int(digits[:4]) <= datetime.now(UTC).year and bool(
        _make_date(int(digits[:4]), int(digits[4:6]), int(digits[6:8]))
    )


def _after_midnight(seconds: Decimal) -> time | None:
    if seconds >= 86_400:
        return None
    return (datetime.min + timedelta(microseconds=int(seconds * 10**6))).time()  # noqa: DTZ901


def is_counted_clock(text: str) -> bool:
    """Whether a text is a bare number that only its neighbours can explain as a time of day.

    Six digits are always HHMMSS, and a fraction of one is Excel's share of the day. 10.30 is 10:30.
    """
    match = _COUNTED_CLOCK.fullmatch(text)
    if not match or len(match[1]) <= 2:
        return False
    if len(match[1]) == 14:
        return not text.startswith(("19", "20"))  # else it begins with its date
    return len(match[1]) != 6 and not _EPOCH_COUNT.fullmatch(text)


def counted_clock(text: str, form: ClockForm) -> time | None:
    """The time of day that a bare number is in a form; None if it is not one."""
    number = Decimal(text.replace(",", "."))
    if form in _COUNTS_IN_A_SECOND:
        return _after_midnight(number / _COUNTS_IN_A_SECOND[form])
    if form != "HHMMSS" and number % 1:
        return None
    packed = {"HHMMSS": number, "HHMM": number * 100, "HHMMSSmmm": number / 1000}[form]
    hours, minutes, seconds = packed // 10_000, packed // 100 % 100, packed % 100
    if minutes >= 60 or seconds >= 60:
        return None
    return _after_midnight(3600 * hours + 60 * minutes + seconds)


def parse_clock(text: str) -> time:
    """A time of day, with its zone if it states one.

    >>> parse_clock("4:26:44 p.m.").isoformat(), parse_clock("162644-0400").isoformat()
    ('16:26:44', '16:26:44-04:00')
    """
    if _PLAIN_CLOCK.fullmatch(text):
        return time.fromisoformat(text)
    if span := _SPAN.fullmatch(text):
        hours, minutes, *seconds = (Decimal(part or 0) for part in span.groups())
        if clock := _after_midnight(3600 * hours + 60 * minutes + sum(seconds)):
            return clock
    match = _CLOCK.fullmatch(text)
    if not match:
        raise ValueError(f"{text!r} is not a time such as 16:26:44 or 4:26:44 PM")
    if packed := match["packed"]:
        hour, minute, second = int(packed[:2]), int(packed[2:4]), int(packed[4:6])
    else:
        hour = int(match["hour"] or match["bare_hour"])
        minute, second = int(match["minute"] or 0), int(match["second"] or 0)
        if match["fraction"] and not match["second"]:
            raise ValueError(
                f"time {text!r} has lost its hour, as when Excel saves it as mm:ss.0; "
                "format the column as yyyy-mm-dd hh:mm:ss and save again"
            )
    half = (match["half"] or "").upper()
    if hour > (12 if half == "A" else 23) or minute > 59 or second > 59:
        raise ValueError(f"time {text!r} does not exist")
    if half:
        hour = hour % 12 + 12 * (half == "P")
    microsecond = int((match["fraction"] or (packed or "")[6:]).ljust(6, "0")[:6])
    zone = stated_zone(match["zone"]) if match["zone"] else None
    return time(hour, minute, second, microsecond, zone)


def refuse_two_dates(time_cell: str, date_cell: str) -> bool:
    raise ValueError(f"time {time_cell!r} and date {date_cell!r} disagree about the date")


class TimestampReader:
    """Gives datetimes as written: with a zone only if the cells state one."""

    def __init__(
        self,
        order_of: OrderOf,
        form_of: FormOf = lambda _: None,
        date_wins: DateWins = refuse_two_dates,
    ) -> None:
        self._split = lru_cache(maxsize=4096)(partial(split_date, order_of=order_of))
        self._form_of = form_of
        self._date_wins = date_wins

    def read(self, time_cell: str, date_cell: str = "", zone: tzinfo = NEW_YORK) -> datetime:
        """Either cell may hold the whole timestamp. Raises ValueError with the cause."""
        time_cell, date_cell = (as_digits(trimmed(c)) for c in (time_cell, date_cell))
        if is_blank(date_cell):
            date_cell = ""
        if is_blank(time_cell):
            if not date_cell:
                raise ValueError("the timestamp is missing")
            day, clock = self._split(date_cell)
            if day and not clock.strip("0:."):
                raise ValueError(f"timestamp {date_cell!r} has no time of day")
            return self.read(date_cell)
        written = self._read_one(time_cell, has_date=bool(date_cell))
        if isinstance(written, time):
            if not date_cell:
                raise ValueError(
                    f"timestamp {time_cell!r} has no date; each row needs its own, there or in a "
                    "column named Date"
                )
            return datetime.combine(self._required_day(date_cell), written)
        if date_cell and not self._is_on(written, date_cell, zone):
            if is_serial(time_cell):
                raise ValueError(f"time {time_cell!r} is not a time of day such as 16:26:44")
            if self._date_wins(time_cell, date_cell):
                return datetime.combine(self._required_day(date_cell), written.timetz())
        return written

    def day(self, cell: str) -> date | None:
        """The date in a cell, if it holds one."""
        cell = as_digits(cell)
        moment = parse_epoch_time(cell)
        return moment.date() if moment else parse_day_count(cell) or self._split(cell)[0]

    def _required_day(self, cell: str) -> date:
        day = self.day(cell)
        if day is None:
            raise ValueError(f"date {cell!r} is not a date such as 2025-09-08")
        return day

    def _read_one(self, cell: str, has_date: bool) -> datetime | time:
        # fromisoformat is fast, but lax: it would take a bare date for midnight.
        if cell[13:17:3] == "::":
            with suppress(ValueError):
                if (moment := datetime.fromisoformat(cell)).year in _YEARS:
                    return moment
        if has_date and is_counted_clock(cell) and (form := self._form_of(cell)):
            counted = counted_clock(cell, form)
            if counted is None:
                raise ValueError(f"time {cell!r} is not a time of day in {form}, as the others are")
            return counted
        if since_epoch := parse_epoch_time(cell):
            return since_epoch
        day, clock = self._split(cell)
        if not clock:
            raise ValueError(f"timestamp {cell!r} has no time of day")
        if day:
            return datetime.combine(day, parse_clock(clock))
        if not has_date and ":" not in clock[1:3]:
            raise ValueError(f"timestamp {clock!r} is not a time such as 2025-09-08 16:26:44")
        written = parse_clock(clock)
        # R marks a time of day as UTC's for want of a zone, so that is a dummy like its date.
        return written.replace(tzinfo=None) if follows_dummy_date(cell) else written

    def _is_on(self, moment: datetime, date_cell: str, zone: tzinfo) -> bool:
        """Whether a cell has the moment's date, where it was written or in New York or UTC."""
        days = set(possible_dates(date_cell).values())
        if not days:
            with suppress(ValueError):
                days = set(filter(None, [self.day(date_cell)]))
        if not days or moment.date() in days:
            return True
        aware = moment if moment.tzinfo else moment.replace(tzinfo=zone)
        return any(aware.astimezone(other).date() in days for other in (NEW_YORK, UTC, zone))
