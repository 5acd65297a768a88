"""Estimates of the covariance between outputs that outliers cannot distort."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri, ndtri

from morcgp._arrays import FloatArray

# FastMCD tries many starts on a few rows, the best few on more rows, and only the winner on all.
_STARTS, _SEARCH_ROWS = 50, 1000
_FINALISTS, _FINAL_ROWS = 5, 5000
# Fewer rows than this, in all or per output, say too little about a correlation.
_FEWEST_ROWS, _FEWEST_ROWS_PER_OUTPUT = 10, 5
_RIDGE = 1e-10


def robust_covariance(
    table: FloatArray, outlier_fraction: float, rng: np.random.RandomState
) -> FloatArray:
    """Return a positive definite (T, T) covariance of the columns, which may hold NaN.

    This is FastMCD on the rows that have no NaN. That fails if such rows are few, are under a
    fifth of all rows, or have a singular covariance. Each pair of outputs is then estimated
    separately, from the rows that have both.
    """
    scale = robust_scale(table)
    standard = (table - np.nanmedian(table, axis=0)) / scale
    complete = standard[~np.isnan(standard).any(axis=1)]
    enough = max(_FEWEST_ROWS, _FEWEST_ROWS_PER_OUTPUT * len(scale), len(table) / 5)
    if len(complete) >= enough:
        covariance = fast_mcd(complete, 1 - outlier_fraction, rng)
        if np.linalg.eigvalsh(covariance)[0] > 100 * _RIDGE:
            return covariance * np.outer(scale, scale)
    return _pairwise_correlation(standard) * np.outer(scale, scale)


def robust_scale(table: FloatArray) -> FloatArray:
    """Return a positive standard deviation for each column, even if most values are equal."""
    scale = np.array([_spread(column[~np.isnan(column)]) for column in table.T])
    # A constant column has no scale of its own, so it is given the median of the others'.
    return np.where(scale > 0, scale, np.median(scale[scale > 0]) if scale.any() else 1.0)


def _spread(values: FloatArray) -> float:
    ordered, last = np.sort(values), len(values) - 1
    median = (ordered[last // 2] + ordered[(last + 1) // 2]) / 2
    deviation = np.sort(np.abs(ordered - median))
    # Use the median absolute deviation. If so many values are equal that it is zero, use the first
    # higher quantile that is not. Each is scaled to estimate a Gaussian's standard deviation.
    levels = np.array([0.5, 0.75, 0.9, 0.99])
    estimates = deviation[np.ceil(levels * last).astype(int)] / ndtri((1 + levels) / 2)
    real = estimates[estimates > 1e-12 * abs(median)]
    return float(real[0]) if len(real) else 0.0


def _pairwise_correlation(standard: FloatArray) -> FloatArray:
    """Gnanadesikan and Kettenring's estimate, from the spreads of sums and differences."""
    correlation = np.eye(standard.shape[1])
    for s, t in combinations(range(len(correlation)), 2):
        both = standard[~np.isnan(standard[:, s] + standard[:, t])]
        if len(both) >= _FEWEST_ROWS:
            plus, minus = (_spread(both[:, s] + sign * both[:, t]) ** 2 for sign in (1, -1))
            if plus + minus > 0:
                correlation[s, t] = correlation[t, s] = (plus - minus) / (plus + minus)
    # Correlations that were estimated pair by pair may not form a valid matrix. If one eigenvalue
    # is negative, raise all the small ones to its size.
    values, vectors = np.linalg.eigh(correlation)
    lifted = vectors * np.maximum(values, max(-values[0], 1e-3)) @ vectors.T
    return lifted / np.sqrt(np.outer(lifted.diagonal(), lifted.diagonal()))


def fast_mcd(rows: FloatArray, support: float, rng: np.random.RandomState) -> FloatArray:
    """Rousseeuw and Van Driessen's reweighted minimum covariance determinant, for unit-scale rows.

    All the random starts are refined together, as one array. scikit-learn's MinCovDet refines them
    one by one, and would take as long as the rest of a fit. The tests compare the two.
    """
    n, T = rows.shape
    support = max(support, (n + T + 1) // 2 / n)
    order = rng.permutation(n)
    sample = rows[order[:_SEARCH_ROWS]]
    seeds = np.argsort(rng.random_sample((_STARTS, len(sample))), axis=1)[:, : T + 1]
    subsets = _concentrate(
        sample, _concentrate(sample, _ellipsoids(sample[seeds]), support), support
    )
    best = _settle(rows[np.sort(order[:_FINAL_ROWS])], subsets.smallest(_FINALISTS), support)
    if n > _FINAL_ROWS:
        best = _settle(rows, best, support)
    share = max(int(support * n), 1) / n
    distance = _squared_distances(rows, best)[0] / _consistency(share, T)
    factor = _ellipsoids(rows[None, distance <= chdtri(T, 0.025)]).factor[0]
    return factor.T @ factor * _consistency(0.975, T)


def _consistency(share: float, T: int) -> float:
    """Return the factor that corrects a covariance taken from the central share of a Gaussian."""
    return float(share / chdtr(T + 2, chdtri(T, 1 - share)))


class _Ellipsoids(NamedTuple):
    """The mean of each of several subsets, and a triangular factor of its covariance."""

    mean: FloatArray
    factor: FloatArray

    @property
    def log_volume(self) -> FloatArray:
        return np.log(np.abs(self.factor.diagonal(axis1=1, axis2=2))).sum(axis=1)

    def smallest(self, count: int) -> "_Ellipsoids":
        chosen = np.argsort(self.log_volume)[:count]
        return _Ellipsoids(self.mean[chosen], self.factor[chosen])


def _ellipsoids(subsets: FloatArray) -> _Ellipsoids:
    count, size, T = subsets.shape
    mean = np.full((1, size), 1 / size) @ subsets
    centred = (subsets - mean) / np.sqrt(size)
    ridge = np.tile(np.sqrt(_RIDGE) * np.eye(T), (count, 1, 1))
    # Use QR, since a Cholesky factorisation fails on a subset that holds one enormous outlier.
    return _Ellipsoids(mean, np.asarray(np.linalg.qr(np.hstack([centred, ridge]), mode="r")))


def _squared_distances(rows: FloatArray, subsets: _Ellipsoids) -> FloatArray:
    whitened = (rows - subsets.mean) @ np.linalg.inv(subsets.factor)
    return np.einsum("snt,snt->sn", whitened, whitened)


def _concentrate(rows: FloatArray, subsets: _Ellipsoids, support: float) -> _Ellipsoids:
    """Replace each subset by the rows nearest to it, which never makes its volume larger."""
    size = max(int(support * len(rows)), 1)
    nearest = np.argpartition(_squared_distances(rows, subsets), size - 1, axis=1)[:, :size]
    return _ellipsoids(rows.take(nearest, axis=0))


def _settle(rows: FloatArray, subsets: _Ellipsoids, support: float) -> _Ellipsoids:
    """Repeat `_concentrate` until no subset's volume shrinks, and return the smallest subset."""
    volume = np.full(len(subsets.mean), np.inf)
    for _ in range(30):
        subsets = _concentrate(rows, subsets, support)
        previous, volume = volume, subsets.log_volume
        if np.allclose(previous, volume, rtol=0, atol=1e-9):
            break
    return subsets.smallest(1)
