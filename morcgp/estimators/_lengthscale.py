"""Chooses the lengthscale from which a fit starts, when the user gives none."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from morcgp._arrays import FloatArray
from morcgp.estimators._problem import Hyperparameters, Problem
from morcgp.kernels import Kernel

_MOST_LENGTHSCALES = 12
_NEIGHBOUR_SAMPLE = 500


def likeliest_start(
    problem: Problem,
    starts: list[Hyperparameters],
    noise: Callable[[Hyperparameters], FloatArray],
) -> Hyperparameters:
    """Return the start and the lengthscale under which the data are likeliest.

    The optimiser only finds a local optimum, and the gradient vanishes at a lengthscale far from
    the right one. So each of `starts`, which are ordered from much noise to little, is tried with
    lengthscales from the full range of the inputs down to their spacing. `noise` takes a start, and
    returns each observation's noise variance.

    The targets are used without their robust shift. The shift adds scatter to them, which would
    make the shortest lengthscale look best.
    """
    kernels = list(_candidates(starts[0].kernel, problem.X[problem.observed_rows]))
    best, highest = starts[0]._replace(kernel=kernels[0]), -np.inf
    for start in starts:
        variances = noise(start)
        # With less noise the best lengthscale is never longer, so skip the longer ones.
        for kernel in kernels[kernels.index(best.kernel) :]:
            tried = start._replace(kernel=kernel)
            try:
                likelihood = problem.solve(tried, problem.values, variances).log_marginal_likelihood
            except np.linalg.LinAlgError:
                continue
            # Require a clear gain, so that rounding never decides between equally good starts.
            if likelihood > highest + 1e-6 * len(problem.values):
                best, highest = tried, likelihood
    return best


def _candidates(kernel: Kernel, X: FloatArray) -> Iterator[Kernel]:
    """Yield kernels from the longest lengthscale to the shortest.

    Each column's lengthscale is the same multiple of that column's standard deviation.
    """
    shifted = X - X.min(axis=0)
    spread = shifted.std(axis=0)
    spread[spread == 0] = 1.0
    standard = shifted / spread
    distinct = np.unique(standard)[:, None] if X.shape[1] == 1 else np.unique(standard, axis=0)
    multiples = np.ones(1)
    if len(distinct) > 1:
        sample = distinct[:: -(-len(distinct) // _NEIGHBOUR_SAMPLE)]
        spacing = np.median(KDTree(distinct).query(sample, k=2)[0][:, 1])
        extent = np.linalg.norm(standard.max(axis=0))
        count = min(round(np.log(extent / spacing)) + 1, _MOST_LENGTHSCALES)
        multiples = np.geomspace(extent, spacing, count)
    for multiple in multiples:
        lengthscales = (multiple * spread).tolist()
        yield replace(
            kernel, lengthscale=tuple(lengthscales) if len(spread) > 1 else lengthscales[0]
        )
