"""The volatility clock, on which the model measures time.

It runs fast while the market moves and slowly while it is quiet, and it leaps forward at a jump.
Measured on this clock, prices are a random walk with a constant variance per hour.
"""

from typing import NamedTuple, Self

import numpy as np

from monitor.scoring.search import Story
from monitor.scoring.tape import Tape
from monitor.scoring.window import Floats, Indices
from morcgp.compilation import compiled

_REACH = 4.0  # prints on either side whose moves set the pace
_PRIOR_MOVES = 4.0  # the usual pace counts for this many observed moves
# In hours. A leap this long already makes earlier prices irrelevant, and a longer one would cost
# the later readings their floating-point precision.
_LONGEST_LEAP = 1e7


class VolatilityClock(NamedTuple):
    """How far the clock advances in the gap before each print: by `pace * gaps + leaps`.

    For example, ten minutes at a pace of 3 count as thirty minutes of usual trading.
    """

    gaps: Floats  # hours of trading
    pace: Floats  # the variance per hour, as a multiple of the usual variance
    leaps: Floats  # jumps, each as the hours of usual trading that it takes to move so far

    @classmethod
    def from_story(cls, tape: Tape, story: Story) -> Self:
        # Prints with the same time have the same reading, so a jump at any of them is placed before
        # the first.
        leaps = np.bincount(tape.first_of_instant, story.leap, len(tape)).astype(float)
        leaps[0] = 0.0
        return cls(tape.risk_hours, story.pace, leaps)

    @property
    def readings(self) -> Floats:
        """The time on this clock at each print, in hours."""
        return np.cumsum(self.pace * self.gaps + np.minimum(self.leaps, _LONGEST_LEAP))

    def adjusted(self, moved: Floats, expected: Floats) -> Self:
        """A clock that runs faster where prices moved more than expected, and slower where less.

        `moved` and `expected` are the smoother's `gap_statistics` for each gap, per hour of this
        clock. Scaling a variance by their ratio is MacKay's fixed-point update, which needs far
        fewer steps than expectation-maximisation. The pace is averaged over neighbouring gaps.
        """
        hours = self.pace * self.gaps
        seen, degrees = self.pace * hours * moved, hours * expected
        seen += neighbour_sum(seen, _REACH) + _PRIOR_MOVES
        degrees += neighbour_sum(degrees, _REACH) + _PRIOR_MOVES
        growth = np.clip(moved / np.maximum(expected, 1e-100), 0.1, 1000.0)
        return self._replace(pace=seen / degrees, leaps=self.leaps * growth)


def neighbour_sum(values: Floats, reach: float, groups: Indices | None = None) -> Floats:
    """For each entry, a weighted sum of the other entries in its group.

    An entry that is `n` places away within the group has the weight `exp(-n / reach)`.

    >>> neighbour_sum(np.array([8.0, 0.0, 0.0]), reach=1 / np.log(2))
    array([0., 4., 2.])
    """
    if groups is None:
        groups = np.zeros(len(values), np.intp)
    total = np.empty(len(values))
    _sweep_both_ways(values, groups, np.exp(-1 / reach), np.zeros((2, groups.max() + 1)), total)
    return total


@compiled
def _sweep_both_ways(
    values: Floats, groups: Indices, kept: float, running: Floats, total: Floats
) -> None:
    for i in range(len(values)):
        total[i] = running[0, groups[i]]
        running[0, groups[i]] = kept * (running[0, groups[i]] + values[i])
    for i in range(len(values) - 1, -1, -1):
        total[i] += running[1, groups[i]]
        running[1, groups[i]] = kept * (running[1, groups[i]] + values[i])
