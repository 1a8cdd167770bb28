"""The dynamics for the NumPy libraries, with Numba where NumPy's overhead would hold them back."""

import numba
import numpy as np

from .problems import Lorenz, WideRing, ring


@numba.njit(cache=True, fastmath={"contract"})
def _slope(x, rho, out):
    """Lorenz's three equations if `rho` is given, and otherwise his ring."""
    d, n = x.shape
    if rho:
        for j in range(n):
            out[0, j] = 10 * (x[1, j] - x[0, j])
        for j in range(n):
            out[1, j] = x[0, j] * (rho - x[2, j]) - x[1, j]
        for j in range(n):
            out[2, j] = x[0, j] * x[1, j] - 8 / 3 * x[2, j]
    else:
        for i in range(d):
            ahead, second, behind = (i + 1) % d, (i - 2) % d, (i - 1) % d
            for j in range(n):
                out[i, j] = (x[ahead, j] - x[second, j]) * x[behind, j] - x[i, j] + 8


@numba.njit(cache=True, fastmath={"contract"})
def _add(x, factor, slope, out):
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            out[i, j] = x[i, j] + factor * slope[i, j]


@numba.njit(cache=True, fastmath={"contract"})
def _runge_kutta(states, rho, dt, steps):
    """In blocks of particles that stay in the cache."""
    moved = np.empty(states.shape)
    for first in range(0, len(states), 128):
        x = states[first : first + 128].T.copy()
        k1, k2, k3, k4, at = x.copy(), x.copy(), x.copy(), x.copy(), x.copy()
        for _ in range(steps):
            _slope(x, rho, k1)
            _add(x, dt / 2, k1, at)
            _slope(at, rho, k2)
            _add(x, dt / 2, k2, at)
            _slope(at, rho, k3)
            _add(x, dt, k3, at)
            _slope(at, rho, k4)
            for i in range(x.shape[0]):
                for j in range(x.shape[1]):
                    x[i, j] += dt / 6 * (k1[i, j] + 2 * (k2[i, j] + k3[i, j]) + k4[i, j])
        moved[first : first + 128] = x.T
    return moved


def advance(problem):
    """A function of states (N, d) and the row."""
    flow = problem.advance
    drift = getattr(flow, "drift", None)
    if drift is ring or isinstance(drift, Lorenz) or isinstance(flow, WideRing):
        rho = float(getattr(drift, "rho", 0))
        return lambda x, row: _runge_kutta(x, rho, flow.dt, flow.steps)
    # The other problems treat all components alike.
    if problem.wide:
        return lambda x, row: flow(x, row, np)
    return lambda x, row: flow([x], row, np)[0]
