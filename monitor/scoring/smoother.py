"""Estimates the fair price at each print of a tape, with the robust Gaussian process (MO-RCGP).

Each print is compared with the prediction from all the other prints. The further it lies from that
prediction, the less weight it gets in the next pass.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from monitor.scoring.beliefs import Beliefs, chance_after, chance_before, chance_frozen
from monitor.scoring.dynamics import Dynamics
from monitor.scoring.preset import WEIGHT_SCALE
from monitor.scoring.search import search
from monitor.scoring.tape import Tape
from monitor.scoring.volatility import VolatilityClock, neighbour_sum
from monitor.scoring.window import Floats
from morcgp.kernels import Matern12
from morcgp.solvers import Observations, Solution, StateSpaceSolver
from morcgp.solvers.statespace import gap_statistics
from morcgp.weights import Weighting, imq_weighting

# With so long a lengthscale Matern-1/2 is a random walk, and prices are not pulled to their mean.
_LENGTHSCALE_HOURS = 1e6
KERNEL = Matern12(_LENGTHSCALE_HOURS)
# Multiplying the covariance of an hour's moves by this gives the kernel's covariance matrix, B.
STATIONARY_HOURS = _LENGTHSCALE_HOURS / 2

_EVEN_ODDS_Z = 5.0  # a print this far out is as likely bad as not
_HIGHEST_ODDS = 1000.0
_NEIGHBOURS = 10.0  # about this many prints on either side are used to estimate the local noise
_LARGEST_Z_SQUARED = 16.0


class Model(NamedTuple):
    """All that is known of a stack before its tape is read."""

    dynamics: Dynamics
    noise_cap: float  # a standard deviation in ticks
    beliefs: Beliefs


@dataclass(frozen=True, kw_only=True)
class Posterior:
    """Arrays have an entry per print, in ticks. Each prediction leaves its own print out."""

    mean: Floats
    variance: Floats  # of an ordinary print, noise included
    noise: Floats  # the variance of an ordinary print around the true price
    # A factor of at least 1 by which to widen `variance`, where the neighbouring prints lie further
    # from their predictions than the model expects.
    inflation: Floats
    # How far the fair price averaged over all the stories lies from that of the likeliest story. It
    # is large where the search is unsure whether the print is bad.
    disagreement: Floats
    bad_chance: Floats
    weighting: Weighting
    clock: VolatilityClock
    solution: Solution


def smooth(tape: Tape, model: Model) -> Posterior:
    """Estimates the fair price at each print.

    The first pass leaves out the prints that the likeliest story calls bad. Each pass then predicts
    every print from the others, and updates the weights from the residuals. All but the last also
    update the volatility clock and the noise.
    """
    dynamics, noise_cap, beliefs = model
    before = chance_before(tape, beliefs)
    story = search(tape, dynamics, before, beliefs)
    is_off = np.abs(story.error) > 1
    evidence = before / beliefs.bad_print * np.where(is_off, beliefs.story_evidence, 1.0)
    # A frozen coupon's first prints are only a little off. If they kept their weight, they would
    # hold the fair price back, and so hide the later ones.
    evidence *= 1 + _HIGHEST_ODDS * chance_frozen(tape, beliefs) * (story.error != 0)
    coregionalization = dynamics.covariance * STATIONARY_HOURS
    # A print's noise has two parts. One is constant. The other comes from errors in the reported
    # time, and so grows when the market moves fast.
    constant_noise = dynamics.noise[tape.series] ** 2
    timing_noise = beliefs.delay_hours * dynamics.covariance.diagonal()[tape.series]

    clock, noise_factor = VolatilityClock.from_story(tape, story), np.ones(len(tape))
    noise = np.minimum(constant_noise + timing_noise * clock.pace, noise_cap**2) + tape.known_noise
    weighting = imq_weighting(story.error, 1e-3, noise)  # bad prints start left out
    for passes_left in reversed(range(beliefs.passes)):
        observations = Observations(
            clock.readings, tape.series, weighting.targets(tape.ticks), weighting.noise
        )
        solution = StateSpaceSolver().solve(KERNEL, coregionalization, observations)
        mean, latent_variance = solution.leave_one_out()
        residual, variance = tape.ticks - mean, latent_variance + noise
        z_squared = np.minimum(residual**2 / variance, _LARGEST_Z_SQUARED)
        if passes_left:
            clock = clock.adjusted(*(part / STATIONARY_HOURS for part in gap_statistics(solution)))
            del solution  # or the next pass would hold two at once
            # A residual says something about the noise only to the extent that noise, and not
            # uncertainty about the fair price, makes up its variance.
            relevance = noise / variance * weighting.weight**2
            noise_factor = _local_mean(tape, z_squared * noise_factor, relevance, beliefs)
            noise = np.minimum(
                noise_factor * (constant_noise + timing_noise * clock.pace), noise_cap**2
            )
            noise += tape.known_noise
        weighting = _reweigh(residual, latent_variance + noise, noise, evidence)

    inflation = np.maximum(_local_mean(tape, z_squared, (~is_off).astype(float), beliefs), 1.0)
    # Two estimates of the chance that a print is bad are averaged. The search's takes account of
    # runs and jumps, and this one comes from the print's own leave-one-out residual.
    own_chance = chance_after(residual, variance * inflation, before, beliefs)
    return Posterior(
        mean=mean,
        variance=variance,
        noise=noise,
        inflation=inflation,
        disagreement=np.abs(story.mean_error - story.error),
        bad_chance=(own_chance + story.bad_chance) / 2,
        weighting=weighting,
        clock=clock,
        solution=solution,
    )


def _reweigh(residual: Floats, variance: Floats, noise: Floats, evidence: Floats) -> Weighting:
    """Inverse multi-quadratic weights, whose scale shrinks with the odds that the print is bad.

    A low weight works by inflating the print's noise. Where trades are sparse, the noise is far
    smaller than the uncertainty of the fair price. So with a fixed scale, even the inflated noise
    would let a bad print pull the fair price halfway toward itself. `evidence` multiplies the odds.
    """
    # Ordinary prints have heavy tails too, so the odds grow as a power of z, not exponentially.
    odds = np.square(residual**2 / (_EVEN_ODDS_Z**2 * variance))
    odds = np.minimum(odds * evidence, _HIGHEST_ODDS)
    scale = WEIGHT_SCALE * np.sqrt(variance / (1 + odds * variance / noise))
    return imq_weighting(residual, scale, noise)


def _local_mean(tape: Tape, values: Floats, weights: Floats, beliefs: Beliefs) -> Floats:
    """The weighted mean over each print's neighbours, drawn toward one where they are few.

    Neighbours in the print's own coupon count twice.
    """

    def around(part: Floats) -> Floats:
        own = neighbour_sum(part, _NEIGHBOURS, tape.series)
        return neighbour_sum(part, _NEIGHBOURS) + own + beliefs.usual_prints

    return around(values * weights) / around(weights)
