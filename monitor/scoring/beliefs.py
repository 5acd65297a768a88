"""The detector's prior beliefs, and the chance that a print is bad under those beliefs.

Prices are in ticks and times in hours. The beliefs are not fitted, because one window holds too few
bad prints and jumps to learn from. Each part has a value that switches it off, and
`scripts/bench/ablation.py` shows what is then lost.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from monitor.scoring.tape import Tape
from monitor.scoring.window import Floats

_DEGREES = 10  # of the Student's t that ordinary residuals follow
_STUDENT_PEAK = math.gamma((_DEGREES + 1) / 2) / math.gamma(_DEGREES / 2) / math.sqrt(math.pi)


class Beliefs(NamedTuple):
    # One bad print. Its error is Cauchy, so it may be wrong by any amount.
    bad_print: float = 0.02  # the chance that a print is bad, before its price is seen
    bad_ticks: float = 4.0  # the scale of that Cauchy distribution
    bad_opening: float = 0.25  # as `bad_print`, for a coupon's first print in the window

    # Several bad prints. In a run, a coupon's prints move with the market but are all off by the
    # same amount. In a burst, bad prints come within a minute or two of each other. Their errors
    # may differ, and there may be ordinary prints between them.
    run_starts: float = 0.12  # the share of bad prints that begin a run
    run_ends: float = 0.33  # the chance that a run ends, at each of its prints
    # Prints closer together than this are often parts of one deal, so a run is less likely to end
    # between them.
    run_hours: float = 5 / 3600
    burst: float = 0.3  # the chance that a bad print is followed at once by another near it
    burst_hours: float = 1 / 60  # a pause this long halves that chance
    burst_is_market: float = 0.01  # the chance, at each print, that a burst was a real move
    stale: float = 0.1  # the chance that a print just after a jump bears an earlier price
    stale_hours: float = 3 / 60  # that chance falls by a factor of e in this time
    # If a coupon's prints keep returning abruptly to one exact price, that price is probably a bad
    # one. This multiplies the weight of that evidence; see `Tape.repeat_share`.
    repeat: float = 1.0
    freezes: float = 0.001  # the chance that a coupon sticks at a price, wherever the market goes

    # Lasting moves: a jump of the whole stack, or one coupon repricing alone.
    jump: float = 0.0001  # the chance of one between any two prints, however close
    jumps_per_hour: float = 0.025
    jump_at_news: float = 0.15  # the chance of one at a scheduled release
    jump_ticks: float = 5.0  # the Cauchy scale, for an average coupon
    repricings_per_hour: float = 0.05  # multiplied by the coupon's own share of its variance
    basis_jumps: float = 0.015  # how often a spread to the lead jumps, for each jump of the market

    # The pace is the market's variance per hour, as a multiple of the usual variance. It rises
    # after prints that are far from their predictions, falls after close ones, and decays toward 1.
    pace_gain: float = 0.15  # how strongly one print changes its logarithm
    pace_kept: float = 0.977  # the share of its logarithm that is kept at each print
    pace_hours: float = 2.0  # a pause this long halves its logarithm
    log_pace_after_jump: float = 2.0  # a jump raises its logarithm to at least this
    # Reported times are wrong by about this much, which makes prints noisier in a fast market.
    delay_hours: float = 8 / 3600

    # A story is one hypothesis about which prints are bad and where prices really moved. The search
    # keeps at most `stories` of them. It drops any whose likelihood is less than `negligible` times
    # that of the best.
    stories: int = 64
    negligible: float = 1e-5

    # The fair price between prints.
    # A scheduled release moves prices as far as this many hours of usual trading do.
    news_hours: float = 1.0
    stale_at_news: float = 0.25  # the chance that the first print after one bears the old price
    # The share of the price change between two prints that may have come in a single jump.
    sudden_moves: float = 1.0

    # The smoother.
    passes: int = 2  # how many times the prints are reweighted
    # If the likeliest story calls a print bad, the odds that it is bad are multiplied by this.
    story_evidence: float = 30.0
    # The noise near a print is estimated from its neighbours. In that estimate the fitted noise
    # counts as this many further prints.
    usual_prints: float = 4.0
    # `fair_sd` is at least this share of `Posterior.disagreement`. That keeps a print from being
    # flagged while the stories disagree about whether it is bad.
    disagreement: float = 0.7


BELIEFS = Beliefs()


def chance_before(tape: Tape, beliefs: Beliefs) -> Floats:
    """The chance that each print is off market, before its price is seen.

    A coupon's first print is doubted more, because no earlier print vouches for it.
    """
    opens = np.full(len(tape.levels), np.inf)
    traded = ~tape.is_implied
    np.minimum.at(opens, tape.series[traded], tape.seconds[traded])
    return np.where(
        traded & (tape.seconds == opens[tape.series]), beliefs.bad_opening, beliefs.bad_print
    )


def chance_frozen(tape: Tape, beliefs: Beliefs) -> Floats:
    """For each print, the weight from 0 to 1 of the explanation that its price is frozen.

    A price is frozen when a source keeps repeating it while the market moves on. The weight is 0
    for a print at a new price. It grows with the number of repeats, and is higher in a coupon whose
    price seldom repeats.
    """
    return np.minimum(beliefs.freezes * tape.repeat_rarity, 1.0)


def chance_after(
    residual: Floats, variance: Floats, before: Floats | float, beliefs: Beliefs
) -> Floats:
    """The chance that a print is bad, by Bayes' rule, given its residual in ticks.

    `variance` is that of an ordinary print, and `before` the chance before its price was seen.
    """
    squared = residual**2
    narrow, wide = _DEGREES * variance, beliefs.bad_ticks**2 + variance
    ordinary = _STUDENT_PEAK / np.sqrt(narrow) * (1 + squared / narrow) ** (-(_DEGREES + 1) / 2)
    bad = before * np.sqrt(wide) / (np.pi * (wide + squared))
    return bad / (bad + (1 - before) * ordinary)


def chance_beyond(floor: float, residual: Floats, sd: Floats) -> Floats:
    """The chance that a print's true distance from the market is at least `floor`."""
    return ndtr((residual - floor) / sd) + ndtr((-residual - floor) / sd)
