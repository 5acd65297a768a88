"""Time zones, and the check that times without one really are New York's."""

import re
from collections import Counter
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from difflib import get_close_matches
from functools import cache, lru_cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from numpy.typing import NDArray

from monitor.market.calendar import AFTER_MARKET_ENDS, TRACE_OPENS
from monitor.market.times import NEW_YORK

_OFFSET = re.compile(r"(?:UTC|GMT)?([-+])([01]?\d)(?::?([0-5]\d))?(?: ?[\[(A-Z].*)?", re.ASCII)
# People write EST all year and mean New York's clock.
_ABBREVIATIONS = {
    abbreviation: name
    for abbreviations, name in (
        ("Z UTC GMT", "UTC"),
        ("ET EST EDT", "America/New_York"),
        ("CT CST CDT", "America/Chicago"),
        ("PT PST PDT", "America/Los_Angeles"),
        ("BST", "Europe/London"),
        ("CET CEST", "Europe/Paris"),
        ("HKT", "Asia/Hong_Kong"),
        ("SGT", "Asia/Singapore"),
        ("JST", "Asia/Tokyo"),
    )
    for abbreviation in abbreviations.split()
}
# What columns and titles call zones, in lower case without punctuation.
_NICKNAMES = {"ny": "ET", "nyc": "ET", "eastern": "ET", "central": "CT", "pacific": "PT"}
_CONTINENTS = ("America/", "Asia/", "Europe/", "Australia/S")
_HOURS = re.compile(r"[-+]?\d\d?(\.\d+)?")

_LIKELY_ZONES = (
    *("Europe/London", "UTC", "Europe/Paris", "America/Chicago"),
    *("America/Los_Angeles", "Asia/Hong_Kong", "Asia/Tokyo"),
)
# A shift of one hour puts about a tenth of a day's trades outside; true strays are far rarer.
_MOST_OUTSIDE_SHARE = 0.1
_FEWEST_TO_JUDGE = 5


def stated_zone(text: str) -> tzinfo:
    """The zone of an offset, an abbreviation or an IANA name. Raises ValueError if unknown."""
    name = text.strip(" []()")
    if offset := _OFFSET.fullmatch(name.upper()):
        shift = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-shift if offset[1] == "-" else shift)
    try:
        return ZoneInfo(_ABBREVIATIONS.get(name.upper(), name))
    except (KeyError, OSError, ValueError):
        raise ValueError(f"time zone {name!r} is not known") from None


def named_zone(text: str) -> tzinfo | None:
    """As `stated_zone`, for the looser names of headers and titles: London, Eastern Time, -4.0."""
    name = text.strip(" []()")
    if not name:
        return None
    if _HOURS.fullmatch(name) and abs(float(name)) <= 14:
        return timezone(timedelta(hours=float(name)))
    if re.fullmatch(r"[-+]\d{3}", name):  # minutes, or -0400 without its zero
        return None
    with suppress(ValueError):
        return stated_zone(name)
    key = re.sub(r"[\W_]|\b(us|standard|daylight|time)\b", "", name.casefold())
    found = _NICKNAMES.get(key) or _cities().get(key)
    return stated_zone(found) if found else None


@cache
def _cities() -> dict[str, str]:
    names = (name for name in sorted(available_timezones()) if name.startswith(_CONTINENTS))
    return {re.sub(r"[\W_]", "", name.rpartition("/")[2].casefold()): name for name in names}


def chosen_zone(text: str) -> tzinfo:
    """As `stated_zone`, for a zone that the user typed: a mistake gets a suggestion."""
    try:
        return stated_zone(text)
    except ValueError as error:
        near = get_close_matches(text.title(), available_timezones(), n=1, cutoff=0.6)
        raise ValueError(f"{error}; use a name such as {(near or _LIKELY_ZONES)[0]}") from None


def to_utc(clock: datetime, zone: tzinfo) -> datetime:
    """The moment at which the zone's clocks show this. Raises ValueError unless there is one."""
    day = clock.date()
    offset = _steady_offset(day, zone)
    if offset is None:
        offset = _offset_at(clock.replace(tzinfo=None), zone)
    return datetime.combine(day, clock.time(), UTC) - offset


@lru_cache(maxsize=1024)
def _steady_offset(day: date, zone: tzinfo) -> timedelta | None:
    """The zone's offset, unless its clocks change on this day."""
    first, last = datetime.combine(day, time.min), datetime.combine(day, time.max.replace(fold=1))
    return zone.utcoffset(first) if zone.utcoffset(first) == zone.utcoffset(last) else None


def _offset_at(clock: datetime, zone: tzinfo) -> timedelta:
    before, after = (zone.utcoffset(clock.replace(fold=fold)) or timedelta() for fold in (0, 1))
    if before > after:
        raise ValueError(
            f"{clock} is ambiguous: it occurs twice in {zone}, as the clocks go back; "
            "write it with its UTC offset"
        )
    if before < after:
        raise ValueError(f"{clock} does not exist in {zone}, as the clocks go forward; check --tz")
    return before


class HoursCheck:
    """Tallies the times that were taken for New York's only because they stated no zone."""

    def __init__(self) -> None:
        self._clocks: Counter[tuple[int, int]] = Counter()
        self._last_day = date.min

    def add(self, clocks: NDArray[np.datetime64]) -> None:
        """Takes times as they were written."""
        if len(clocks):
            counts = np.bincount(clocks.astype("datetime64[m]").view(np.int64) % (24 * 60))
            for minute in np.flatnonzero(counts).tolist():
                self._clocks[divmod(minute, 60)] += int(counts[minute])
            self._last_day = clocks[-1].item().date()

    def complaint(self) -> str | None:
        """What to tell the user, if too many are outside TRACE hours."""
        total, outside = self._clocks.total(), self._outside(NEW_YORK)
        if outside < _FEWEST_TO_JUDGE or outside <= _MOST_OUTSIDE_SHARE * total:
            return None
        fitting = [name for name in _LIKELY_ZONES if self._outside(ZoneInfo(name)) <= total / 100]
        advice = " or ".join(f"--tz {name}" for name in fitting[:3])
        advice = f"They would fit with {advice}" if fitting else "Name their zone with --tz"
        return (
            f"its times state no zone, and as New York time {outside:,} of {total:,} fall outside "
            f"TRACE hours ({TRACE_OPENS:%H:%M} to {AFTER_MARKET_ENDS:%H:%M}). {advice}; if they "
            "are right as they are, give --tz America/New_York (for the watched folder: "
            "folder.zone)"
        )

    def _outside(self, zone: tzinfo) -> int:
        outside = 0
        for (hour, minute), count in self._clocks.items():
            moment = datetime.combine(self._last_day, time(hour, minute), zone)
            if not TRACE_OPENS <= moment.astimezone(NEW_YORK).time() <= AFTER_MARKET_ENDS:
                outside += count
        return outside
