"""L-BFGS over the hyperparameters, in coordinates that do not depend on the data's units."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, solve_triangular
from scipy.optimize import Bounds, OptimizeResult, minimize

from morcgp._arrays import FloatArray
from morcgp.estimators._problem import Hyperparameters
from morcgp.kernels import Kernel
from morcgp.objectives import Evaluation

Objective = Callable[[Kernel, FloatArray, FloatArray], Evaluation]

# How far a lengthscale or an amplitude may move from its start, as a logarithm.
_REACH = 12.0
# How far a lengthscale may move in one run of L-BFGS, also as a logarithm. See `_Ascent`.
_REACH_PER_RUN = 1.5
# The least noise variance, as a share of the output's variance. Noise-free data would otherwise
# drive the covariance to be singular.
_NOISE_FLOOR = 1e-10


class Search(NamedTuple):
    """The limits and stopping rules of an optimisation.

    `variance` is each output's variance, which sets the scale of the bounds. It and `noise_ceiling`
    have shape (T,). If `tied`, the lengthscales of several input dimensions keep their ratios.
    """

    variance: FloatArray
    noise_ceiling: FloatArray
    shared_noise: bool
    max_iter: int
    tol: float
    tied: bool = False


class Outcome(NamedTuple):
    """The hyperparameters at which an optimisation ended. `doubts` are warnings for the user."""

    at: Hyperparameters
    iterations: int = 0
    doubts: tuple[str, ...] = ()


class Coordinates:
    """Converts between the hyperparameters and the vector that the optimiser works on.

    The vector has four parts: the log of each lengthscale's ratio to its start, the log noise
    variances, the log amplitudes a, and the entries of U below its diagonal.

    B = L L' with L = frame U diag(exp(a)), where U is unit lower triangular. The frame is a fixed
    Cholesky factor of about the starting B. Working relative to it removes the strong correlations
    between outputs, which would slow L-BFGS down.
    """

    def __init__(self, start: Hyperparameters, search: Search) -> None:
        self._kernel, self._search = start.kernel, search
        T = len(start.coregionalization)
        B = _full_rank(start.coregionalization, search.variance)
        self._frame = np.linalg.cholesky(B + 1e-2 * np.diag(B.diagonal()))
        inner = solve_triangular(self._frame, np.linalg.cholesky(B), lower=True)
        self._below = np.tril_indices(T, -1)

        floor = np.minimum(_NOISE_FLOOR * search.variance, search.noise_ceiling)
        ceiling = np.minimum(np.exp(2 * _REACH) * search.variance, search.noise_ceiling)
        noise = np.log([np.clip(start.noise_variance, floor, ceiling), floor, ceiling])
        if search.shared_noise:
            noise = noise.min(axis=1, keepdims=True)
        near = np.array([[0.0], [-_REACH], [_REACH]])
        self._lengthscale = np.atleast_1d(start.kernel.lengthscale)
        blocks = [
            np.zeros(1 if search.tied else len(self._lengthscale)) + near,
            noise,
            np.log(inner.diagonal()) + near,
            (inner / inner.diagonal())[self._below] + np.array([[0.0], [-np.inf], [np.inf]]),
        ]
        self.start, self.lower, self.upper = np.hstack(blocks)
        self.lengthscales = blocks[0].shape[1]
        self._splits = np.cumsum([block.shape[1] for block in blocks[:-1]])

    def hyperparameters(self, point: FloatArray) -> Hyperparameters:
        lengthscale, noise, *_ = np.split(point, self._splits)
        is_tuple = isinstance(self._kernel.lengthscale, tuple)
        values = (self._lengthscale * np.exp(lengthscale)).tolist()
        kernel = replace(self._kernel, lengthscale=tuple(values) if is_tuple else values[0])
        factor = self._frame @ self._inner(point)[0]
        # exp(log(ceiling)) may round to just over the ceiling.
        noise_variance = np.minimum(np.exp(noise), self._search.noise_ceiling)
        return Hyperparameters(kernel, factor @ factor.T, noise_variance)

    def gradient(self, point: FloatArray, found: Evaluation) -> FloatArray:
        lengthscale, noise, *_ = np.split(point, self._splits)
        inner, amplitude = self._inner(point)
        d_inner = 2 * self._frame.T @ found.d_coregionalization @ self._frame @ inner
        d_noise = found.d_noise_variance
        d_lengthscale = found.d_lengthscale * self._lengthscale * np.exp(lengthscale)
        parts = [
            d_lengthscale.sum(keepdims=True) if self._search.tied else d_lengthscale,
            (d_noise.sum() if self._search.shared_noise else d_noise) * np.exp(noise),
            (d_inner * inner).sum(axis=0),
            (d_inner * amplitude)[self._below],
        ]
        return np.concatenate(parts)

    def bounds_met(self, point: FloatArray) -> list[str]:
        """Describe each bound that the point is at, other than the user's own noise cap."""
        sides = (point > self.upper - 1e-6).astype(int) - (point < self.lower + 1e-6)
        lengthscales, noises, amplitudes, _ = np.split(sides, self._splits)
        at = self.hyperparameters(point)
        capped = at.noise_variance >= (1 - 1e-5) * self._search.noise_ceiling
        met = []
        if lengthscales.any():
            met.append(
                f"the lengthscale ended at its bound, {np.exp(_REACH):.0f} times from its start: "
                f"{at.kernel!r}"
            )
        for side, name in [(-1, "lower"), (1, "upper")]:
            if len(outputs := np.flatnonzero((noises == side) & ~capped)):
                met.append(f"the noise variance of outputs {outputs} ended at its {name} bound")
            if (amplitudes == side).any():
                met.append(f"the coregionalization ended at its {name} bound in some direction")
        return met

    def _inner(self, point: FloatArray) -> tuple[FloatArray, FloatArray]:
        *_, log_amplitude, entries = np.split(point, self._splits)
        unit, amplitude = np.eye(len(log_amplitude)), np.exp(log_amplitude)
        unit[self._below] = entries
        return unit * amplitude, amplitude


def _full_rank(B: FloatArray, variance: FloatArray) -> FloatArray:
    """Return B with its smallest eigenvalues raised.

    If B started near zero in some direction, its gradient there would be near zero too, and the fit
    could never grow it.
    """
    size = np.sqrt(np.maximum(B.diagonal(), variance))
    values, vectors = np.linalg.eigh(B / np.outer(size, size))
    return vectors * np.maximum(values, 1e-3) @ vectors.T * np.outer(size, size)


def shrink(objective: Objective, anchor: FloatArray, strength: float) -> Objective:
    """Add a prior that pulls B toward `anchor`, and return the new objective.

    It subtracts strength / 2 times the sum of the squared log eigenvalues of anchor^-1 B.

    Leave-one-out prediction only ever interpolates, so it says little about B. Without a prior, the
    fit can drift to amplitudes millions of times too large, which ruins the error bars away from
    the data. It can also drift to correlations that put the conditional centres in the wrong place.
    This prior does not grow with the number of observations, so it matters only in directions that
    the data leave undetermined.
    """
    anchor = _full_rank(anchor, anchor.diagonal())

    def shrunk(kernel: Kernel, B: FloatArray, noise_variance: FloatArray) -> Evaluation:
        found = objective(kernel, B, noise_variance)
        ratios, directions = eigh(B, anchor)
        ratios = np.maximum(ratios, 1e-15 * ratios[-1])
        logs = np.log(ratios)
        d_b = found.d_coregionalization - strength * directions * (logs / ratios) @ directions.T
        return found._replace(
            value=found.value - strength * logs @ logs / 2, d_coregionalization=d_b
        )

    return shrunk


def maximize(objective: Objective, count: float, start: Hyperparameters, search: Search) -> Outcome:
    """Find the best hyperparameters for an objective that sums over `count` observations."""
    coordinates = Coordinates(start, search)
    ascent = _Ascent(objective, count, coordinates, search)
    point, was_limited = coordinates.start, True
    while was_limited and ascent.iterations < search.max_iter:
        point, was_limited = ascent.run(point)
    doubts = coordinates.bounds_met(point)
    if ascent.iterations >= search.max_iter:
        doubts.append(f"the fit stopped at max_iter={search.max_iter} and may not have converged")
    return Outcome(coordinates.hyperparameters(point), ascent.iterations, tuple(doubts))


class _Ascent:
    """Runs L-BFGS several times, letting each run move a lengthscale only a limited distance.

    From a poor start the gradient is enormous, and one unlimited step can jump over the optimum.
    It may land on a lengthscale so short that the data look like white noise. The gradient is zero
    there, so the optimiser would never come back.
    """

    def __init__(
        self, objective: Objective, count: float, coordinates: Coordinates, search: Search
    ) -> None:
        self._objective, self._count = objective, count
        self._coordinates, self._search = coordinates, search
        self._worst = self._latest = -np.inf
        self.iterations = 0

    def run(self, origin: FloatArray) -> tuple[FloatArray, bool]:
        """Return where one run ended, and whether a lengthscale's limit was what stopped it."""
        coordinates, self._latest = self._coordinates, np.inf
        reach = np.where(np.arange(len(origin)) < coordinates.lengthscales, _REACH_PER_RUN, np.inf)

        def at_limit(point: FloatArray) -> bool:
            return bool((np.abs(point - origin) > 0.999 * reach).any())

        def after_step(intermediate_result: OptimizeResult) -> None:
            # SciPy's own stopping rule is not used. It is relative to the size of the loss, which
            # depends on the data's units.
            gain, self._latest = self._latest - intermediate_result.fun, intermediate_result.fun
            self.iterations += 1
            if gain < self._search.tol or at_limit(intermediate_result.x):
                raise StopIteration

        lower = np.maximum(coordinates.lower, origin - reach)
        upper = np.minimum(coordinates.upper, origin + reach)
        options = {"ftol": 0.0, "gtol": self._search.tol, "maxcor": 30}
        result = minimize(
            self._loss,
            origin,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(lower, upper),
            callback=after_step,
            options={**options, "maxiter": self._search.max_iter - self.iterations},
        )
        return result.x, at_limit(result.x)

    def _loss(self, point: FloatArray) -> tuple[float, FloatArray]:
        try:
            found = self._objective(*self._coordinates.hyperparameters(point))
        except np.linalg.LinAlgError:
            if np.isinf(self._worst):
                raise
            # Report a loss worse than any so far, so that the line search backs away. An infinite
            # loss would end the search instead.
            return self._worst + 1.0, np.zeros_like(point)
        loss = -found.value / self._count
        self._worst = max(self._worst, loss)
        return loss, -self._coordinates.gradient(point, found) / self._count
