"""When each row of a batch happened: its cells, with the zone and the date that they lack."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import tzinfo
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.config.files import ColumnRole
from monitor.market.codes import is_blank
from monitor.market.report_columns import EPOCH, MICROSECOND, MOMENTS
from monitor.sources.files.batches import AmbiguousFileError, Batch, Cells, Survivors, trimmed
from monitor.sources.files.conventions import Conventions
from monitor.sources.files.headers import Header, Rival, is_of_the_trade
from monitor.sources.files.timestamps import TimestampReader
from monitor.sources.files.zones import named_zone, to_utc

_NAMES_A_TIMESTAMP = re.compile(r"stamp|date|executed|traded|^ts$", re.IGNORECASE)
_SAME_TIME = np.timedelta64(60, "s")
_WIDEST_OFFSET = np.timedelta64(20, "h")  # between New York and any other clock
_HOUR = 3600 * 10**6
_LAST_SECOND_OF_AN_HOUR = _HOUR - 10**6
# Stands for each digit of the minutes and seconds in the text of an hour.
BLANKED = "\x01"
_DIGITS_IN_A_FRACTION = 9


class _Instant(NamedTuple):
    """In microseconds; `offset` is what the written time is ahead of UTC."""

    since_epoch: int
    offset: int
    states_zone: int


_NONE = _Instant(int(np.datetime64("NaT").astype(np.int64)), 0, -1)
_BY_ITSELF = _Instant(0, 0, -2)  # the hour says too little: the whole cell must be read


class Moments(NamedTuple):
    utc: NDArray[np.datetime64]
    written: NDArray[np.datetime64]
    states_zone: NDArray[np.bool_]


class MomentReader:
    """Reads one column of times."""

    def __init__(
        self,
        header: Header,
        role: ColumnRole,
        name: str,
        zone: tzinfo,
        conventions: Conventions,
        warn: Callable[[str], None],
    ) -> None:
        self._name = name
        self._date_name = header.name("report_date" if role == "report_time" else "date")
        self._zone = zone
        self._conventions = conventions
        self._warn = warn
        form_of = partial(conventions.clock_form, name, role, zone)
        self.timestamps = TimestampReader(conventions.date_order, form_of, self._date_wins)
        self._hour = lru_cache(maxsize=1024)(self._read_hour)

    def read(
        self,
        rows: Survivors,
        times: list[str],
        dates: Cells,
        zones: Cells,
        where: NDArray[np.bool_] | None = None,
    ) -> Moments:
        """NaT for the rows that fail, or are not `where`."""
        hours, within = split_hours(times)
        table = rows.read(self._hour, [hours, dates, zones], _NONE, where).array(np.int64)
        wanted = rows.alive if where is None else rows.alive & where
        table[~wanted] = _NONE
        table[wanted, 0] += within[wanted]
        if (alone := table[:, 2] == _BY_ITSELF.states_zone).any():
            whole = rows.read(self._read_cell, [times, dates, zones], _NONE, alone)
            table[alone] = whole.array(np.int64)[alone]
        utc, written = table[:, 0].copy(), table[:, 0] + table[:, 1]
        return Moments(utc.view(MOMENTS), written.view(MOMENTS), table[:, 2] == 1)

    def date_has_other_time(self, time_cell: str, date_cell: str) -> bool:
        """Whether a date comes with a time of day of its own, which is no midnight."""
        if ":" not in date_cell:
            return False
        with suppress(ValueError, AmbiguousFileError):
            own = self._read_cell(date_cell, "", "").since_epoch
            read = self._read_cell(time_cell, date_cell, "").since_epoch
            return own % _HOUR > 0 and abs(own - read) >= _HOUR // 60
        return False

    def _read_hour(self, hour: str, date_cell: str, zone_cell: str) -> _Instant:
        """The start of an hour, if its first and last seconds show that it runs evenly."""
        if BLANKED in hour:
            with suppress(ValueError, AmbiguousFileError):
                first, last = (
                    self._read_cell(hour.replace(2 * BLANKED, digits), date_cell, zone_cell)
                    for digits in ("00", "59")
                )
                if last == first._replace(since_epoch=first.since_epoch + _LAST_SECOND_OF_AN_HOUR):
                    return first
        return _BY_ITSELF

    def _read_cell(self, time_cell: str, date_cell: str, zone_cell: str) -> _Instant:
        own_zone = _zone_of(zone_cell)
        written = self.timestamps.read(time_cell, date_cell, own_zone or self._zone)
        stated = written.tzinfo or own_zone
        utc = to_utc(written, stated or self._zone)
        offset = written.replace(tzinfo=utc.tzinfo) - utc
        return _Instant((utc - EPOCH) // MICROSECOND, offset // MICROSECOND, bool(stated))

    def _date_wins(self, time_cell: str, date_cell: str) -> bool:
        """Settles two dates by what the columns' names say, or raises ValueError."""
        time_is_own, date_is_own = is_of_the_trade(self._name), is_of_the_trade(self._date_name)
        is_whole = bool(_NAMES_A_TIMESTAMP.search(self._name))
        if not is_whole and self._conventions.has_dummy_date:
            self._warn(
                f"the one date in {self._name!r} is taken for a dummy, "
                f"and {self._date_name!r} for the trades' date"
            )
            return True
        if time_is_own and (is_whole or not date_is_own):
            self._warn(
                f"{self._date_name!r} disagrees with the date in {self._name!r}, which was believed"
            )
            return False
        raise ValueError(
            f"{self._name!r} is {time_cell!r} but {self._date_name!r} is {date_cell!r}, and their "
            "names do not say which is the trade's date; correct the row, or if the first is the "
            'time of the trade set files.columns = { date = "" }'
        )


class RivalTimes:
    """Holds a block's times to a second column of them, whose name claims as much."""

    def __init__(
        self,
        header: Header,
        rival: Rival,
        zone: tzinfo,
        conventions: Conventions,
        warn: Callable[[str], None],
    ) -> None:
        self._header, self._rival, self._warn = header, rival, warn
        self._names = header.name("time"), header.names[rival.place]
        self._reader = MomentReader(
            header, "time", self._names[1], rival.zone or zone, conventions, warn
        )

    def check(self, batch: Batch, rows: Survivors, moments: Moments, zones: Cells) -> None:
        """Fails the rows on which the two disagree. A cell that is no time contradicts nothing."""
        times, others = batch.column(self._header.roles["time"][0]), batch.column(self._rival.place)
        dates = batch.column(self._rival.date_place)
        rival = self._reader.read(Survivors(batch), others, dates, zones, rows.alive)
        apart = abs(rival.utc - moments.utc)
        # The first states its zone, and the second is the same time on the clocks of elsewhere.
        is_local = moments.states_zone | bool(self._header.zone)
        is_local &= ~(rival.states_zone | bool(self._rival.zone)) & (apart < _WIDEST_OFFSET)
        is_local &= (apart + _SAME_TIME) % np.timedelta64(1, "h") < 2 * _SAME_TIME
        first, second = self._names
        for index in np.flatnonzero((apart >= _SAME_TIME) & ~is_local).tolist():
            rows.fail(
                index,
                f"{first!r} is {times[index].strip()!r} but {second!r} is "
                f"{others[index].strip()!r}, and their names do not say which is the time of the "
                'trade; name that one in the config, as files.columns = { time = "..." }',
            )
        if not ((apart < np.timedelta64(1, "s")) | is_local)[rows.alive].all():
            self._warn(f"{second!r} is not quite the same time as {first!r}, which was read")


@lru_cache(maxsize=256)
def _zone_of(cell: str) -> tzinfo | None:
    if is_blank(text := trimmed(cell)):
        return None
    zone = named_zone(text)
    if zone is None:
        raise ValueError(f"time zone {text!r} is not known; write it as Europe/London or +01:00")
    return zone


def split_hours(cells: list[str]) -> tuple[list[str], NDArray[np.int64]]:
    """Each time with its minutes and seconds `BLANKED`, and those as microseconds.

    A day's times have only a few such hours, so each can be read with care, in whatever form it is.
    A cell in which no minutes and seconds are seen stays as it is.
    """
    within = np.zeros(len(cells), np.int64)
    joined = "\n".join(cells)
    padding = 8 + _DIGITS_IN_A_FRACTION
    text = np.frombuffer(bytearray((joined + "\n").encode() + b" " * padding), np.uint8)
    ends = np.flatnonzero(text == ord("\n"))
    if len(ends) != len(cells) or BLANKED in joined:
        return cells, within
    digits = text - np.uint8(ord("0"))  # anything else wraps round to ten or more

    if ":" in joined:
        minutes = np.flatnonzero(text == ord(":")) + 1
        minutes = minutes[(text[minutes + 2] == ord(":")) & (text[minutes + 5] != ord(":"))]
        seconds = minutes + 3
    elif joined.replace("\n", "").isdecimal():
        minutes = ends[np.isin(np.diff(ends, prepend=-1) - 1, (5, 6, 14))] - 4
        seconds = minutes + 2
    else:
        return cells, within
    is_clock = (digits[minutes - 2 + (seconds - minutes == 2)] < 10) & (digits[seconds + 2] >= 10)
    for place in (minutes, seconds):
        is_clock &= (digits[place] < 6) & (digits[place + 1] < 10)
    rows, first = np.unique(np.searchsorted(ends, minutes[is_clock]), return_index=True)
    minutes, seconds = minutes[is_clock][first], seconds[is_clock][first]

    for place, scale in ((minutes, 60_000_000), (seconds, 1_000_000)):
        within[rows] += (10 * digits[place] + digits[place + 1]).astype(np.int64) * scale
        text[place] = text[place + 1] = ord(BLANKED)
    goes_on = (text[seconds + 2] == ord(".")) | (text[seconds + 2] == ord(","))
    for decimal in range(_DIGITS_IN_A_FRACTION):
        place = seconds + 3 + decimal
        goes_on &= digits[place] < 10
        if not goes_on.any():
            break
        within[rows] += digits[place].astype(np.int64) * goes_on * (100_000 // 10**decimal)
        text[place[goes_on]] = ord("0")
    return text[: ends[-1]].tobytes().decode().split("\n"), within
