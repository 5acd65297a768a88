"""Where each observation is expected to lie, and how far off it may be before it loses weight."""

from dataclasses import dataclass

import numpy as np

from morcgp._arrays import FloatArray
from morcgp.estimators._problem import Hyperparameters, Problem
from morcgp.objectives import WeightedLeaveOneOut
from morcgp.weights import Weighting, imq_weighting

_LOO_ROUNDS = 6
_LOO_DEVIATIONS = 2.0


@dataclass(frozen=True)
class Weigher:
    """Computes each observation's weight, by the estimator's options of the same names."""

    centering: str
    outlier_fraction: FloatArray
    beta: FloatArray | None

    def within_rows(
        self, problem: Problem, at: Hyperparameters, covariance: FloatArray
    ) -> Weighting:
        """Return the paper's weights, which compare each value with the others in its row.

        They need only the covariance between outputs, and so can be found before any fit. With
        "prior" centering, each value is compared with the prior mean instead.
        """
        residuals = problem.table
        if self.centering != "prior":
            residuals = conditional_residuals(problem.table, covariance)
        # Before the fit the noise variance is only a guess. It cannot be more than the variance
        # that is left once the other outputs have been used to predict this one.
        scale = np.sqrt(covariance.diagonal())
        unexplained = scale**2 / np.linalg.inv(covariance / np.outer(scale, scale)).diagonal()
        noise_variance = np.minimum(at.noise_variance, unexplained)
        scales = quantile_scales(residuals, self.outlier_fraction, noise_variance)
        return self._weigh(problem, at, problem.flatten(residuals), scales[problem.outputs])

    def final(self, problem: Problem, at: Hyperparameters) -> Weighting:
        """Return the weights under these hyperparameters.

        With "loo" centering, weights and leave-one-out predictions depend on each other, so they
        are updated in turn for a few rounds.
        """
        covariance = at.coregionalization + np.diag(at.noise_variance)
        weighting = self.within_rows(problem, at, covariance)
        for _ in range(_LOO_ROUNDS if self.centering == "loo" else 0):
            solution = problem.solve(at, weighting.targets(problem.values), weighting.noise)
            mean, variance = solution.leave_one_out()
            deviation = np.sqrt(variance + problem.noise(at))
            weighting = self._weigh(problem, at, problem.values - mean, _LOO_DEVIATIONS * deviation)
        return weighting

    def objective(self, problem: Problem, held: Weighting) -> WeightedLeaveOneOut:
        """Return the objective to maximise while the weights `held` are kept fixed."""
        data = problem.inputs, problem.outputs, problem.values
        return WeightedLeaveOneOut(*data, held, solver=problem.solver, beta=self._beta(problem))

    def _weigh(
        self, problem: Problem, at: Hyperparameters, residual: FloatArray, scale: FloatArray
    ) -> Weighting:
        noise_variance = problem.noise(at)
        return imq_weighting(residual, scale, noise_variance, beta=self._beta(problem))

    def _beta(self, problem: Problem) -> FloatArray | None:
        return None if self.beta is None else self.beta[problem.outputs]


def conditional_residuals(table: FloatArray, covariance: FloatArray) -> FloatArray:
    """Return each value less its Gaussian conditional mean given the others in its row."""
    scale = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(scale, scale)
    residuals = np.full(table.shape, np.nan)
    observed = ~np.isnan(table)
    # Rows that miss the same outputs share one inverse.
    order = np.lexsort(observed.T)
    changes = np.flatnonzero((observed[order[1:]] != observed[order[:-1]]).any(axis=1))
    for rows in np.split(order, changes + 1):
        seen = np.flatnonzero(observed[rows[0]])
        precision = np.linalg.inv(correlation[seen[:, None], seen])
        standard = table[rows[:, None], seen] / scale[seen]
        residuals[rows[:, None], seen] = standard @ precision * (scale[seen] / precision.diagonal())
    return residuals


def quantile_scales(
    residuals: FloatArray, outlier_fraction: FloatArray, noise_variance: FloatArray
) -> FloatArray:
    """Return, for each output, the size of residual that only its outliers should exceed."""
    pairs = zip(np.abs(residuals).T, 1 - outlier_fraction, strict=True)
    scales = np.array([np.nanquantile(column, level, method="lower") for column, level in pairs])
    # The robust update shifts a target by up to the noise variance divided by this scale. If most
    # values equal their centre, the scale would be zero and the shift unbounded, so it has a floor.
    # The floor has no effect when the residuals are as noisy as the model says.
    return np.maximum(scales, np.sqrt(noise_variance) / 2)
