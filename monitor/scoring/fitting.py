"""Fits a stack's dynamics to the closes of its one-minute bars.

The fit maximises the weighted leave-one-out log density plus a weak log prior, and keeps the noise
under its cap.
"""

import numpy as np
from scipy.optimize import Bounds, minimize

from monitor.scoring.dynamics import Dynamics, prior_covariance
from monitor.scoring.preset import FitError
from monitor.scoring.smoother import KERNEL, STATIONARY_HOURS, Model, smooth
from monitor.scoring.tape import Tape
from monitor.scoring.window import Floats, Indices
from morcgp.objectives import WeightedLeaveOneOut
from morcgp.solvers import StateSpaceSolver
from morcgp.weights import Weighting

_FEWEST_CLOSES = 24  # with fewer, a fit is worse than the typical values
# A symbol with fewer closes is left out. Its predictions would depend on its prior mean, and say
# little about how it moves.
_FEWEST_OF_A_SYMBOL = 3
# With fewer closes, the last fit is not used as a start. A fit to little data may be wrong, and
# would then produce weights that lead the next fit to the same mistake.
_FEWEST_FOR_WARM_START = 300
_PRINTS_IN_FIRST_ROUND = 1000
_LOG_RANGE = 4.0  # the logarithm of a move's size stays within this of its typical value
_TOLERANCE = 0.2  # stop about this many posterior standard deviations from the optimum
# Each price move enters two leave-one-out terms, those of the closes before and after it. So each
# term counts as half an observation against the prior.
_TERM_WEIGHT = 0.5
# Rounded prices often repeat exactly, which would suggest that there is no noise. So the noise is
# at least this share of the step to which prices are rounded.
_NOISE_FLOOR_IN_STEPS = 0.4


def fit_model(tape: Tape, closes: Indices, usual: Model, start: Model | None = None) -> Model:
    """Fits the dynamics to the prints at `closes`, holding the weights and the clock fixed."""
    noise_floor = _NOISE_FLOOR_IN_STEPS * tape.price_step
    coordinates = _Coordinates(usual.dynamics, noise_floor, usual.noise_cap)
    if start is None or len(closes) < _FEWEST_FOR_WARM_START:
        # Weights that are computed from typical parameters are rough. So a first fit, on the latest
        # prints only, supplies better parameters for the real one to start from.
        first = max(len(tape) - _PRINTS_IN_FIRST_ROUND, 0)
        start = _refit(tape.since(first), closes[closes >= first] - first, coordinates, usual)
    return _refit(tape, closes, coordinates, start)


class _Coordinates:
    """Converts between `Dynamics` and the vector that the optimiser works on.

    The vector holds the logarithm of each parameter's ratio to its typical value. All the symbols'
    tilts share one ratio.
    """

    def __init__(self, typical: Dynamics, noise_floor: float, noise_cap: float) -> None:
        self.typical, self._noise_cap = typical, noise_cap
        self.symbols = size = len(typical.market)
        self.is_move = np.repeat([True, False, True], [2 * size, size, 1])
        self.lowest = np.full(3 * size + 1, -_LOG_RANGE)
        self.highest = -self.lowest
        self.lowest[~self.is_move] = np.log(min(noise_floor, noise_cap) / typical.noise)
        self.highest[~self.is_move] = np.log(noise_cap / typical.noise)

    def of(self, dynamics: Dynamics) -> Floats:
        ratios = np.divide(dynamics[:3], self.typical[:3])
        tilt = (np.linalg.norm(dynamics.tilt) + 1e-9) / (np.linalg.norm(self.typical.tilt) + 1e-9)
        return np.clip(np.log(np.append(ratios, tilt)), self.lowest, self.highest)

    def dynamics(self, point: Floats) -> Dynamics:
        ratios = np.exp(point)
        market, own, noise = ratios[:-1].reshape(3, -1) * self.typical[:3]
        noise = np.minimum(noise, self._noise_cap)
        return Dynamics(market, own, noise, ratios[-1] * self.typical.tilt)

    @staticmethod
    def gradient(dynamics: Dynamics, d_covariance: Floats, d_noise_variance: Floats) -> Floats:
        market, own, noise, tilt = dynamics
        return 2 * np.concatenate(
            [
                market * (d_covariance @ market),
                own**2 * np.diag(d_covariance),
                noise**2 * d_noise_variance,
                [tilt @ d_covariance @ tilt],
            ]
        )


def _refit(tape: Tape, closes: Indices, coordinates: _Coordinates, model: Model) -> Model:
    """Computes the weights and the clock under `model`, and optimises the dynamics given those."""
    point = coordinates.of(model.dynamics)
    model = model._replace(dynamics=coordinates.dynamics(point))
    series = tape.series[closes]
    closes = closes[np.bincount(series)[series] >= _FEWEST_OF_A_SYMBOL]
    if len(closes) < _FEWEST_CLOSES:
        return model
    posterior = smooth(tape, model)
    # Doubling the speed of the volatility clock (its pace) has the same effect as doubling the
    # variance of the moves. To remove that ambiguity, the pace is scaled to a geometric mean of 1,
    # and the moves are scaled to make up for it.
    log_pace = np.log(posterior.clock.pace).mean()
    point = point + coordinates.is_move * log_pace / 2
    objective = WeightedLeaveOneOut(
        posterior.clock.readings[closes] / np.exp(log_pace),
        tape.series[closes],
        tape.ticks[closes],
        Weighting(*(part[closes] for part in posterior.weighting)),
        solver=StateSpaceSolver(),
        known_noise=tape.known_noise[closes],
    )
    precision = np.linalg.inv(prior_covariance(coordinates.symbols))
    bars = np.bincount(tape.series[closes], minlength=coordinates.symbols)
    scale = np.sqrt(np.diag(precision) + _rough_curvature(bars, coordinates.typical.market))

    def loss(scaled: Floats) -> tuple[float, Floats]:
        at = scaled / scale
        dynamics = coordinates.dynamics(at)
        value, _, d_b, d_noise = objective(
            KERNEL, dynamics.covariance * STATIONARY_HOURS, dynamics.noise**2
        )
        gradient = coordinates.gradient(dynamics, d_b * STATIONARY_HOURS, d_noise)
        pull = precision @ at
        return float(pull @ at) / 2 - _TERM_WEIGHT * value, (pull - _TERM_WEIGHT * gradient) / scale

    result = minimize(
        loss,
        np.clip(point, coordinates.lowest, coordinates.highest) * scale,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(coordinates.lowest * scale, coordinates.highest * scale),
        options={"maxiter": 25, "gtol": _TOLERANCE, "ftol": 0.0},
    )
    if not np.isfinite(result.fun):
        raise FitError("the leave-one-out objective is not finite")
    return model._replace(dynamics=coordinates.dynamics(result.x / scale))


def _rough_curvature(bars: Indices, market: Floats) -> Floats:
    """A rough guess at the objective's curvature along each coordinate, from the counts of bars.

    It is used to rescale the coordinates, since L-BFGS converges faster when their curvatures are
    alike. A coupon's `market` parameter is informed by all the coupons' bars, not only by its own.
    """
    total = bars.sum()
    of_market = np.sqrt(bars * total) * market**2 / np.mean(market**2)
    return np.concatenate([0.8 * of_market, 0.02 * bars, 0.6 * bars, [0.005 * total]])
