"""Checks a blotter's times against the tape, to catch a file that was read in the wrong zone.

Prices move by some ticks in an hour, so honest trades lie close to the tape only at their true
times. The check needs no model. It takes the blotter's times to be in each zone in turn, and
compares its prices with the prints around those times.
"""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from sqlalchemy import Connection

from monitor.market.prices import TICK
from monitor.market.times import NEW_YORK, trading_day
from monitor.market.trade import Action, TradeReport
from monitor.reports.checking.inputs import InputFile
from monitor.reports.fitted import BEYOND_THE_TAPE
from monitor.scoring.window import Floats
from monitor.sources.files.reading import FileRow
from monitor.store.queries.prints import Prints, read_prints
from monitor.store.queries.selection import stacks_of_day
from monitor.text import counted

# If several zones fit equally well, the first is named. So the likeliest come first.
_ZONES: list[tzinfo] = [
    *map(ZoneInfo, ("America/New_York", "UTC", "Europe/London", "America/Chicago")),
    *map(ZoneInfo, ("America/Denver", "America/Los_Angeles", "Europe/Paris", "Asia/Kolkata")),
    *map(ZoneInfo, ("Asia/Hong_Kong", "Asia/Tokyo", "Australia/Sydney")),
    *(timezone(timedelta(hours=hours)) for hours in range(-12, 15)),
]
_MOST_DAYS = 6
# One trade is sampled from each period of this length, since the many fills of one order are no
# more evidence than one of them.
_SAMPLE_SECONDS = 300
_FEWEST_TRADES = 5
# Each distance from the tape is clipped to this range of ticks, so that no one trade decides.
_NEAREST, _FURTHEST = 0.1, 8.0
# Another zone is named only if it brings the trades this many times nearer to the tape, as a
# geometric mean, and if that improvement is this many standard errors from none.
_TIMES_NEARER = 1.75
_STANDARD_ERRORS = 4.0


class _Sample(NamedTuple):
    report: TradeReport
    assumed_zone: tzinfo | None

    def moment_in(self, zone: tzinfo) -> datetime:
        """When the trade took place, if the clock time that was read is really this zone's."""
        clock = self.report.executed_at.astimezone(self.assumed_zone or NEW_YORK)
        return clock.replace(tzinfo=zone)


def zone_warning(connection: Connection, blotter: InputFile[FileRow]) -> str | None:
    """What to tell the user, if the blotter fits the tape far better in another zone."""
    samples = _samples(connection, blotter.rows)
    if len(samples) < _FEWEST_TRADES:
        return None
    tapes = _tapes(connection, samples)
    as_read = _distances(tapes, samples, [sample.report.executed_at for sample in samples])
    moved = np.array(
        [_distances(tapes, samples, [each.moment_in(zone) for each in samples]) for zone in _ZONES]
    )
    # A trade that is far from the tape in every zone, or has no tape, says nothing of the zone.
    informative = np.minimum(as_read, moved.min(axis=0)) < _FURTHEST
    if informative.sum() < _FEWEST_TRADES:
        return None
    gains = np.log(as_read / moved)[:, informative]
    best = int(gains.mean(axis=1).argmax())
    gain, error = gains[best].mean(), gains[best].std(ddof=1) / np.sqrt(informative.sum())
    if gain < max(np.log(_TIMES_NEARER), _STANDARD_ERRORS * error):
        return None
    return _warning(blotter.name, samples, _ZONES[best])


def _samples(connection: Connection, rows: Sequence[FileRow]) -> list[_Sample]:
    """Outright trades from a few days, spread evenly over the blotter.

    Zones start and end daylight saving on different dates, which can help to tell them apart.
    """
    days: dict[date, dict[float, _Sample]] = defaultdict(dict)
    for row in rows:
        if (report := row.report) and report.action is Action.TRADE and not report.is_special:
            interval = report.executed_at.timestamp() // _SAMPLE_SECONDS
            days[trading_day(report.executed_at)][interval] = _Sample(report, row.assumed_zone)
    with_tape = [
        day
        for day in sorted(days)
        if any(stacks_of_day(connection, near) for near in _days_around(day))
    ]
    samples = [list(days[day].values()) for day in with_tape]
    if sum(map(len, samples)) > 100 and len(samples) > _MOST_DAYS:
        samples = [samples[round(at)] for at in np.linspace(0, len(samples) - 1, _MOST_DAYS)]
    return [sample for of_day in samples for sample in of_day]


def _days_around(day: date) -> list[date]:
    return [day + timedelta(step) for step in (-1, 0, 1)]


def _tapes(connection: Connection, samples: Sequence[_Sample]) -> dict[tuple[str, date], Prints]:
    """The outright prints of each symbol on each day that a sample could belong to."""
    symbols = {sample.report.symbol for sample in samples}
    days = {near for each in samples for near in _days_around(trading_day(each.report.executed_at))}
    tapes = {}
    for day in days:
        for stack, stored in stacks_of_day(connection, day).items():
            if not symbols.isdisjoint(stored):
                prints = read_prints(connection, stack, day)
                for symbol, coupon in prints[~prints.special].by_symbol().items():
                    tapes[symbol, day] = coupon
    return tapes


def _distances(
    tapes: dict[tuple[str, date], Prints], samples: Sequence[_Sample], moments: Sequence[datetime]
) -> Floats:
    """How far, in ticks, each trade is from its symbol's prints at the given moment."""
    distances, reach = np.full(len(samples), _FURTHEST), BEYOND_THE_TAPE.total_seconds()
    for at, ((report, _), moment) in enumerate(zip(samples, moments, strict=True)):
        tape, second = tapes.get((report.symbol, trading_day(moment))), moment.timestamp()
        if tape and tape.seconds[0] - reach <= second <= tape.seconds[-1] + reach:
            distances[at] = abs(report.price - float(np.interp(second, tape.seconds, tape.prices)))
            distances[at] = min(distances[at], _FURTHEST * TICK) / TICK
    return np.maximum(distances, _NEAREST)


def _warning(name: str, samples: Sequence[_Sample], zone: tzinfo) -> str:
    shifts = [
        each.moment_in(zone).timestamp() - each.report.executed_at.timestamp() for each in samples
    ]
    hours = max((shift for shift in shifts if shift), key=shifts.count) / 3600
    amount = counted(int(abs(hours)), "hour") if hours.is_integer() else f"{abs(hours):g} hours"
    finding = (
        f"The times in {name} look wrong: its prices fit the tape far better {amount} "
        f"{'later' if hours > 0 else 'earlier'}."
    )
    if any(sample.assumed_zone for sample in samples):
        return f"{finding} Run again with --tz {zone} before you rely on these figures."
    return (
        f"{finding} The file states its own zone, which --tz does not override, so correct it "
        "there before you rely on these figures."
    )
