"""A stack's path: its fair prices as a function of time.

A path is tabulated at the stack's prints, and interpolated between them.

- `OwnPath` is the path of a stack that has no lead. `following.FollowerPath` is that of a follower.
- `DayPath` labels either kind with its stack, day and coupons.
- `LeadPath` joins a lead's daily paths into one, which covers the whole of a follower's window.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, Self

import numpy as np

from monitor.market.prices import TICK
from monitor.scoring.dynamics import usual_moves
from monitor.scoring.smoother import Model, Posterior
from monitor.scoring.tape import Tape, releases_by, trading_hours
from monitor.scoring.window import FairCurve, Floats, Indices

# Prints may take this long to catch up with a scheduled release.
_SECONDS_TO_PRICE_NEWS = 420


@dataclass(frozen=True, kw_only=True)
class ClockedCurve(FairCurve):
    """A fair curve with the reading of the volatility clock at each of its times.

    `hours` is in hours of usual trading. Its origin is arbitrary, so use only its differences.
    """

    hours: Floats


class Path(Protocol):
    """Fair prices that can be read at any time, without the model that made them."""

    @property
    def seconds(self) -> Floats:
        """The times of the prints at which they were tabulated, in order."""

    def at(self, seconds: Floats) -> ClockedCurve: ...


class PosteriorTable(NamedTuple):
    """The model's fair prices and their uncertainty at selected prints, in ticks.

    There is a row for each print. `mean`, `sd` and `noise` have a column for each symbol.
    """

    seconds: Floats
    clock: Floats  # the reading of the volatility clock
    pace: Floats  # how fast that clock ran in the gap before the print
    mean: Floats  # NaN for a symbol with no print
    sd: Floats
    noise: Floats  # a variance
    inflation: Floats  # see `Posterior.inflation`

    @classmethod
    def of(cls, tape: Tape, model: Model, posterior: Posterior, prints: Indices) -> Self:
        seconds, clock = tape.seconds[prints], posterior.clock.readings[prints]
        mean, variance = posterior.solution.predict(clock)
        # Where the stories disagree about a print, they disagree about the coupons that move
        # with it too.
        moves, series = model.dynamics.covariance, tape.series[prints]
        least_sd = model.beliefs.disagreement * posterior.disagreement
        disputed = least_sd[prints, None] * np.abs(moves[series]) / moves.diagonal()[series, None]
        # The first print after a release may still bear the old price. A move that the tape shows
        # in the next few minutes may then have happened already, so it widens the uncertainty.
        later = np.searchsorted(tape.seconds, seconds + _SECONDS_TO_PRICE_NEWS, side="right") - 1
        stale = model.beliefs.stale_at_news * tape.news[tape.first_of_instant[prints]] ** 2
        to_come = stale * (posterior.clock.readings[later] - clock)
        disputed = np.maximum(disputed, np.sqrt(np.outer(to_come, moves.diagonal())))
        noise, own_noise = np.full(mean.shape, np.nan), posterior.noise - tape.known_noise
        for symbol in np.flatnonzero(np.bincount(tape.series)):
            own = tape.series == symbol
            noise[:, symbol] = np.interp(seconds, tape.seconds[own], own_noise[own])
        inflation = posterior.inflation[prints, None]
        mean[np.isnan(noise)] = np.nan
        sd = np.maximum(np.sqrt(variance * inflation), disputed)
        return cls(seconds, clock, posterior.clock.pace[prints], mean, sd, noise, inflation)

    def around(self, seconds: Floats) -> tuple[Indices, Indices]:
        """The rows on either side of each time. Beyond the table's ends, both are the nearest."""
        after = np.searchsorted(self.seconds, seconds, side="right")
        return np.maximum(after - 1, 0), np.minimum(after, len(self.seconds) - 1)


class Interpolated(NamedTuple):
    """The values of a `PosteriorTable` at times that lie between its rows."""

    mean: Floats
    variance: Floats
    noise: Floats
    share: Floats  # of the way from the first row to the second


def bridge(
    table: PosteriorTable, model: Model, rows: tuple[Indices, Indices], hours: Floats, whole: Floats
) -> Interpolated:
    """Interpolates between two rows of the table for each time, as a Brownian bridge.

    Beyond the table's ends the two rows are the same, and the price is a random walk from that row.
    `hours` holds two arrays: the hours of trading since the first row, and those until the second.
    `whole` is the hours of trading between the two rows, counted as a single pause.
    """
    (first, second), (since, until) = rows, hours
    is_inside = first != second
    share = np.where(is_inside, since / np.maximum(since + until, 1e-12), 0.0)
    elapsed = table.clock[second] - table.clock[first]
    # A whole night counts as four hours, but its first ten minutes still count as ten minutes.
    # So the two parts of a long pause can add up to more than the whole.
    elapsed += table.pace[second] * np.maximum(since + until - whole, 0)
    moves = model.dynamics.covariance.diagonal() * table.inflation[second]
    # If the price moved further than the clock allows, it may have done so at any moment.
    moved = model.beliefs.sudden_moves * (table.mean[second] - table.mean[first]) ** 2
    inside = (share * (1 - share))[:, None] * np.maximum(elapsed[:, None] * moves, moved)
    outside = (table.pace[second] * since)[:, None] * moves

    def mixed(values: Floats) -> Floats:
        return values[first] + share[:, None] * (values[second] - values[first])

    variance = mixed(table.sd) ** 2 + np.where(is_inside[:, None], inside, outside)
    return Interpolated(
        mixed(table.mean), variance, mixed(table.noise) * mixed(table.inflation), share
    )


class OwnPath:
    """The path of a stack that has no lead."""

    def __init__(self, table: PosteriorTable, model: Model, levels: Floats) -> None:
        self._table, self._model, self._levels = table, model, levels
        # An hour on this stack's clock holds as much variance as its fit says. This factor converts
        # it to hours of a typical market, which is the unit that followers expect.
        traded = ~np.isnan(levels)
        fitted, usual = model.dynamics.market[traded], usual_moves(levels[traded])
        self._usual_hours = float(fitted @ fitted / (usual @ usual))

    @property
    def seconds(self) -> Floats:
        return self._table.seconds

    def at(self, seconds: Floats) -> ClockedCurve:
        table = self._table
        first, second = rows = table.around(seconds)
        times = np.array([table.seconds[first], seconds, table.seconds[second]])
        news = np.diff(releases_by(times.ravel()).reshape(3, -1), axis=0)
        hours = trading_hours(np.abs(np.diff(times, axis=0)))
        hours += self._model.beliefs.news_hours * np.minimum(np.abs(news), 1.0)
        found = bridge(table, self._model, rows, hours, trading_hours(times[2] - times[0]))
        beyond = (first == second) * np.sign(seconds - times[0]) * table.pace[first] * hours[0]
        clock = table.clock[first] + found.share * (table.clock[second] - table.clock[first])
        return ClockedCurve(
            price=self._levels + found.mean * TICK,
            sd=np.sqrt(found.variance + found.noise) * TICK,
            price_sd=np.sqrt(found.variance) * TICK,
            hours=(clock + beyond) * self._usual_hours,
        )


@dataclass(frozen=True)
class DayPath:
    """One stack's path on one day, with a little of the session before."""

    stack: str
    starts: float  # the time from which this path is used, usually the day's midnight
    coupons: Floats  # of each column
    levels: Floats  # each one's usual price; NaN if it has none
    path: Path
    # A cache for `hours_at`. A thin stack's window may span twenty days, whose paths are joined
    # again whenever it trades.
    _hours: dict[float, float] = field(default_factory=dict, init=False)

    def hours_at(self, second: float) -> float:
        if second not in self._hours:
            self._hours[second] = float(self.path.at(np.array([second])).hours[0])
        return self._hours[second]


class _Piece(NamedTuple):
    """One day of a `LeadPath`: that day's path, scaled and shifted to join up with the next."""

    day: DayPath
    # For each coupon of the `LeadPath`, the column of this day's path that supplies its price.
    columns: Indices
    scale: Floats
    shift: Floats
    shift_variance: Floats
    hours_shift: float

    def at(self, seconds: Floats) -> ClockedCurve:
        own, columns = self.day.path.at(seconds), self.columns
        return ClockedCurve(
            price=self.scale * own.price[:, columns] + self.shift,
            sd=np.sqrt((self.scale * own.sd[:, columns]) ** 2 + self.shift_variance),
            price_sd=np.sqrt((self.scale * own.price_sd[:, columns]) ** 2 + self.shift_variance),
            hours=own.hours + self.hours_shift,
        )


class LeadPath:
    """The daily paths of a lead joined into one path, which has the coupons of the last day.

    Where the lead changed month, the earlier days are shifted by the drop, as they are in a
    continuous futures price. If an earlier day lacks a coupon, its nearest coupon is used instead.
    """

    def __init__(self, days: Sequence[DayPath]) -> None:
        last = days[-1]
        columns = np.flatnonzero(~np.isnan(last.levels))
        self.stack, self.coupons, self.levels = (
            last.stack,
            last.coupons[columns],
            last.levels[columns],
        )
        nothing = np.zeros(len(columns))
        self._pieces = [_Piece(last, columns, nothing + 1, nothing, nothing, 0.0)]
        for day in reversed(days[:-1]):
            self._pieces.insert(0, self._before(self._pieces[0], day))

    def at(self, seconds: Floats) -> ClockedCurve:
        starts = [piece.day.starts for piece in self._pieces[1:]]
        which = np.searchsorted(starts, seconds, side="right")
        price, sd, price_sd = np.empty((3, len(seconds), len(self.coupons)))
        hours = np.empty(len(seconds))
        for number in np.unique(which):
            own = which == number
            part = self._pieces[number].at(seconds[own])
            price[own], sd[own], price_sd[own] = part.price, part.sd, part.price_sd
            hours[own] = part.hours
        return ClockedCurve(price=price, sd=sd, price_sd=price_sd, hours=hours)

    def _before(self, later: _Piece, day: DayPath) -> _Piece:
        """The piece for this day, shifted to meet the one after it."""
        apart = np.abs(self.coupons[:, None] - day.coupons)
        columns = np.where(np.isnan(day.levels), np.inf, apart).argmin(axis=1)
        is_same = day.coupons[columns] == self.coupons
        scale = np.where(is_same, 1.0, usual_moves(self.levels) / usual_moves(day.levels[columns]))
        end = day.path.seconds[-1]
        hours_shift = later.day.hours_at(end) + later.hours_shift - day.hours_at(end)
        piece = _Piece(day, columns, scale, later.shift, later.shift_variance, hours_shift)
        continues = is_same & (later.day.coupons[later.columns] == self.coupons)
        if day.stack == later.day.stack and continues.all():
            return piece
        # The shift is the mean difference between the two paths where they overlap, weighted toward
        # the times when both are known best.
        continues &= day.stack == later.day.stack
        overlap = np.append(later.day.path.seconds[later.day.path.seconds < end], end)
        ours = piece._replace(shift=0 * scale, shift_variance=0 * scale).at(overlap)
        theirs = later.at(overlap)
        variance = ours.price_sd**2 + theirs.price_sd**2
        shift = np.average(theirs.price - ours.price, axis=0, weights=1 / variance)
        return piece._replace(
            shift=np.where(continues, later.shift, shift),
            shift_variance=np.where(continues, later.shift_variance, variance.min(axis=0)),
        )
