"""Compiled passes for a state of p values per output, in the notation of `_rough_passes`.

p is 2 for Matern-3/2, and 3 for Matern-5/2. Time is counted in decay lengths, which `_sweep`
defines. The usual state is f and its derivatives. Here state u of an output is (d/dt + 1)^u f
instead, because that makes the transition triangular, so that it can be applied in place. Across a
gap g, state u becomes exp(-g) times the sum over d of g^d / d! times state u + d. For p = 2, the
state (a, b) becomes exp(-g) (a + g b, b).

Across the gap the state also gains covariance kron(Q, B), where
Q[u, v] = loading[u] loading[v] moments[u + v].

State u of output a has row u T + a of P and N, and column u W + a, where W is T padded to whole
vectors. The rows of k and j are not padded, to save memory, so a vector can run past the end of a
row. That is harmless: a store overwrites only entries that are written again later, and the extra
entries of a load are multiplied by zeros.

`states` is a tuple of length p, which makes p a constant to the compiler. The filter and smoother
also take complex arrays, whose imaginary parts then carry a tangent.
"""

from typing import Any

from morcgp._arrays import FloatArray, IntArray
from morcgp.compilation import compiled, inlined
from morcgp.solvers.statespace._lanes import Array, lane_sum, load, replaced, store, width, zero

States = tuple[int, ...]
_INVERSES = tuple(1 / max(j, 1) for j in range(32))
# Up to this argument the incomplete gamma function's series reaches full precision in these terms.
_SERIES_REACH, _SERIES_TERMS = 2.0, 20


@inlined
def _taylor(gap: float, order: int) -> float:
    """Return gap^order / order!, for an order of at most two."""
    return 1.0 if order == 0 else gap if order == 1 else 0.5 * gap * gap


@inlined
def _reciprocal(x: Any) -> Any:
    if isinstance(x, complex):
        inverse = 1.0 / x.real
        return complex(inverse, -x.imag * inverse * inverse)
    return 1.0 / x


@inlined
def integrate(states: States, gaps: FloatArray, decay: FloatArray, moments: FloatArray) -> None:
    """Set moments[d] to the integral of exp(-2 s) s^(2 p - 2 - d) over each gap.

    These are incomplete gamma functions. They are summed from positive terms, so they stay accurate
    for short gaps. The textbook formula, P - F P F', would lose all its digits to cancellation.
    """
    top = 2 * len(states) - 1
    for i in range(len(gaps)):
        x = 2.0 * gaps[i]
        term, head, whole = decay[i] * decay[i], 0.0, 1.0
        for j in range(1, top + 1):
            head += term
            term *= x * _INVERSES[j]
            whole *= 0.5 * max(j - 1, 1)
        series = 1.0
        for j in range(_SERIES_TERMS):
            series = 1.0 + series * (x * _INVERSES[top + _SERIES_TERMS - j])
        moments[0, i] = whole * (term * series if x < _SERIES_REACH else 1.0 - head)
    for d in range(1, top):
        power = top - d
        for i in range(len(gaps)):
            edge = decay[i] * decay[i]
            for j in range(top):
                edge *= gaps[i] if j < power else 1.0
            moments[d, i] = (2.0 * moments[d - 1, i] + edge) * _INVERSES[power]


@inlined
def filter_forward(
    states: States,
    gaps: FloatArray,
    decay: FloatArray,
    moments: FloatArray,
    loading: FloatArray,
    outputs: IntArray,
    z: Array,
    r: Array,
    k: Array,
    j: Array,
    forecasts: Array,
    B: Array,
    P: Array,
    m: Array,
    row: Array,
) -> None:
    """Fill k, j and the three rows of forecasts, starting from m = 0 and P = 0.

    k is the state's covariance with the observed output, and j is its covariance with that output's
    time derivative. The rows of forecasts are the output's predicted value, 1 / s, and its
    predicted time derivative.
    """
    p, (T, W), step = len(states), B.shape, width(P)
    for i in range(len(z)):
        t, gap, phi = outputs[i], gaps[i], decay[i]
        if gap > 0.0:
            for b in range(0, T, step):
                for a in range(T):
                    B_ab = load(B, a, b)
                    for u in range(p):
                        for v in range(p):
                            carried = zero(P)
                            for c in range(p - u):
                                for d in range(p - v):
                                    old = load(P, (u + c) * T + a, (v + d) * W + b)
                                    carried += _taylor(gap, c) * _taylor(gap, d) * old
                            q = loading[u] * loading[v] * moments[u + v, i]
                            store(phi * phi * carried + q * B_ab, P, u * T + a, v * W + b)
                for v in range(p):
                    carried = zero(P)
                    for d in range(p - v):
                        carried += _taylor(gap, d) * load(m, (v + d) * W + b)
                    store(phi * carried, m, v * W + b)

        forecast, inverse = m[t], _reciprocal(P[t, t] + r[i])
        forecasts[0, i], forecasts[1, i], forecasts[2, i] = forecast, inverse, m[W + t] - forecast
        for v in range(p):
            for b in range(0, T, step):
                k_b = load(P, t, v * W + b)
                store(k_b, row, v * W + b)
                store(k_b, k, i, v * T + b)
                store(load(P, T + t, v * W + b) - k_b, j, i, v * T + b)
        if inverse.real == 0.0:
            continue
        kept, innovation = r[i] * inverse, z[i] - forecast
        for b in range(0, T, step):
            for v in range(p):
                k_b = load(row, v * W + b)
                gain = inverse * k_b
                for a in range(T):
                    for u in range(p):
                        k_a = row[u * W + a]
                        new = load(P, u * T + a, v * W + b) - k_a * gain
                        if v == 0:
                            new = replaced(new, t - b, kept * k_a)
                        store(new, P, u * T + a, v * W + b)
                store(kept * k_b, P, t, v * W + b)
                store(load(m, v * W + b) + innovation * gain, m, v * W + b)


@inlined
def smooth_backward(
    states: States,
    gaps: FloatArray,
    decay: FloatArray,
    moments: FloatArray,
    loading: FloatArray,
    outputs: IntArray,
    z: Array,
    k: Array,
    j: Array,
    forecasts: Array,
    results: Array,
    total: Array,
    N: Array,
    rho: Array,
    w: Array,
) -> None:
    """Fill the five rows of results, and add twice the likelihood's gradient for B to total.

    The rows are alpha, diag(A), the leave-one-out mean and variance, and the derivative of the
    log likelihood with respect to the observation's time. N and rho start at zero.
    """
    p, (T, W), step = len(states), total.shape, width(N)
    for i in range(len(z) - 1, -1, -1):
        t, gap, phi = outputs[i], gaps[i], decay[i]
        forecast, inverse = forecasts[0, i], forecasts[1, i]
        k_rho = k_Nk = j_rho = j_w = zero(N)
        for b in range(0, T, step):
            for v in range(p):
                Nk = zero(N)
                for a in range(T):
                    for u in range(p):
                        Nk += k[i, u * T + a] * load(N, u * T + a, v * W + b)
                k_b, j_b = load(k, i, v * T + b), load(j, i, v * T + b)
                rho_b, w_b = load(rho, v * W + b), inverse * Nk
                store(w_b, w, v * W + b)
                k_rho += k_b * rho_b
                k_Nk += k_b * Nk
                j_rho += j_b * rho_b
                j_w += j_b * w_b
        pull, kNk, innovation = lane_sum(k_rho), lane_sum(k_Nk), z[i] - forecast
        growth = 1.0 + inverse * kNk
        alpha, diagonal, shrink = inverse * (innovation - pull), inverse * growth, 1.0 / growth.real
        results[0, i], results[1, i] = alpha, diagonal
        results[2, i] = forecast + (innovation * inverse * kNk + pull) * shrink
        results[3, i] = k[i, t] - kNk * shrink
        own = alpha * forecasts[2, i] + (alpha * alpha - diagonal) * j[i, t]
        results[4, i] = own + lane_sum(alpha * j_rho + j_w)

        home = t - (t & (step - 1))
        for a in range(T):
            for u in range(p):
                change = replaced(zero(N), t - home, w[u * W + a])
                store(load(N, u * T + a, home) - change, N, u * T + a, home)
        for b in range(0, T, step):
            for v in range(p):
                new = load(N, t, v * W + b) - load(w, v * W + b)
                if v == 0:
                    new += replaced(zero(N), t - b, diagonal)
                store(new, N, t, v * W + b)
        store(load(rho, home) + replaced(zero(N), t - home, alpha), rho, home)
        if gap == 0.0:
            continue

        for b in range(0, T, step):
            for a in range(T):
                gained = load(total, a, b)
                for u in range(p - 1, -1, -1):
                    for v in range(p - 1, -1, -1):
                        q = loading[u] * loading[v] * moments[u + v, i]
                        square = rho[u * W + a] * load(rho, v * W + b)
                        gained += q * (square - load(N, u * T + a, v * W + b))
                        carried = zero(N)
                        for c in range(u + 1):
                            for d in range(v + 1):
                                old = load(N, (u - c) * T + a, (v - d) * W + b)
                                carried += _taylor(gap, c) * _taylor(gap, d) * old
                        store(phi * phi * carried, N, u * T + a, v * W + b)
                store(gained, total, a, b)
        for b in range(0, T, step):
            for v in range(p - 1, -1, -1):
                carried = zero(N)
                for d in range(v + 1):
                    carried += _taylor(gap, d) * load(rho, (v - d) * W + b)
                store(phi * carried, rho, v * W + b)


@compiled
def innovate(
    gaps: FloatArray,
    decay: FloatArray,
    outputs: IntArray,
    gains: FloatArray,
    columns: FloatArray,
    means: FloatArray,
) -> None:
    """Replace each column of targets by its innovations. means, (p, T, columns), starts at zero."""
    p, T, count = means.shape
    for i in range(len(outputs)):
        for u in range(p if gaps[i] > 0.0 else 0):
            for a in range(T):
                for d in range(1, p - u):
                    for column in range(count):
                        means[u, a, column] += _taylor(gaps[i], d) * means[u + d, a, column]
                for column in range(count):
                    means[u, a, column] *= decay[i]
        for column in range(count):
            columns[i, column] -= means[0, outputs[i], column]
        for u in range(p):
            for a in range(T):
                for column in range(count):
                    means[u, a, column] += gains[i, u * T + a] * columns[i, column]
