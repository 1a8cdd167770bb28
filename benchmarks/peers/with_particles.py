"""The bootstrap filter of `particles`, as a Feynman-Kac model with no distribution objects."""

import numpy as np
import particles

from . import lorenz
from .lorenz import DT, INCREMENT_STD, STEP_STD, X0
from .worker import Setup


class _Bootstrap(particles.FeynmanKac):
    def __init__(self, ys: np.ndarray, seed: int) -> None:
        super().__init__(len(ys))
        self.ys, self.rng = ys[:, 0], np.random.default_rng([1, seed])

    def M0(self, N: int) -> np.ndarray:
        return self.M(0, X0 + self.rng.standard_normal((N, 3)))

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        return (lorenz.midpoint(xp.T, np) + STEP_STD * self.rng.standard_normal(xp.T.shape)).T

    def logG(self, t: int, xp: np.ndarray | None, x: np.ndarray) -> np.ndarray:
        return -0.5 / INCREMENT_STD**2 * (self.ys[t] - DT * x[:, 0]) ** 2


def pf(n: int) -> Setup:
    def run(ys: np.ndarray, seed: int) -> np.ndarray:
        np.random.seed(seed)  # The resampler draws from the global generator.
        smc = particles.SMC(_Bootstrap(ys, seed), n, resampling="systematic", collect="off")
        return np.array([smc.W @ smc.X for _ in smc])

    return Setup(run, "midpoint, systematic at ESS < N/2")
