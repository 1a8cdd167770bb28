"""The Lorenz problem that every contender solves: dX = f(X) dt + 0.18 dB, dZ = X₁ dt + 0.2 dW.

States lie along the first axis. `xp` is `numpy` or `jax.numpy`.
At this step the midpoint rule filters as accurately as RK4, while Euler can double the error.
"""

from types import ModuleType
from typing import Any

import numpy as np

DT = 0.001
X0 = (20.0, 15.0, 15.0)
SIGMA, RHO, BETA = 10.0, 25.0, 8.0 / 3.0
STEP_STD = 0.18 * DT**0.5
INCREMENT_STD = 0.2 * DT**0.5
SUBSTEPS = 4


def drift(x: Any, xp: ModuleType) -> Any:
    a, b, c = x
    return xp.array([SIGMA * (b - a), a * (RHO - c) - b, a * b - BETA * c])


def euler(x: Any, xp: ModuleType, dt: float = DT) -> Any:
    return x + dt * drift(x, xp)


def midpoint(x: Any, xp: ModuleType, dt: float = DT) -> Any:
    return x + dt * drift(euler(x, xp, dt / 2), xp)


def rk4(x: Any, xp: ModuleType, dt: float = DT) -> Any:
    k1 = drift(x, xp)
    k2 = drift(x + dt / 2 * k1, xp)
    k3 = drift(x + dt / 2 * k2, xp)
    k4 = drift(x + dt * k3, xp)
    return x + dt / 6 * (k1 + 2 * (k2 + k3) + k4)


def simulate(runs: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """States (runs, steps, 3) and increments of Z (runs, steps, 1).

    The truth moves on a finer grid than the filters, so that none has its own scheme as the truth.
    """
    rng = np.random.default_rng(0)
    dt, std = DT / SUBSTEPS, STEP_STD / SUBSTEPS**0.5
    x = np.tile(np.array(X0)[:, None], runs)
    xs, ys = np.empty((runs, steps, 3)), np.empty((runs, steps, 1))
    for k in range(steps):
        increment = INCREMENT_STD * rng.standard_normal(runs)
        for _ in range(SUBSTEPS):
            before, x = x, rk4(x, np, dt) + std * rng.standard_normal(x.shape)
            increment += dt * (before[0] + x[0]) / 2
        xs[:, k], ys[:, k, 0] = x.T, increment
    return xs, ys
