"""jaxfpf's filters, through the public `run` and with default settings."""

from typing import Any

import numpy as np
from jax import Array

import jaxfpf
import jaxfpf.problems

from .lorenz import DT
from .worker import Setup


def _setup(filter: Any) -> Setup:
    model = jaxfpf.problems.lorenz()

    def run(ys: Array, key: Array) -> Array:
        ts = DT * np.arange(1, len(ys) + 1)
        return jaxfpf.run(filter, model, ts, ys, key=key, throw=False).mean

    return Setup(run)


def fpf(n: int) -> Setup:
    return _setup(jaxfpf.FeedbackParticleFilter(n))


def decomposition(n: int) -> Setup:
    return _setup(jaxfpf.FeedbackParticleFilter(n, gain=jaxfpf.DecompositionGain(1.0)))


def constant(n: int) -> Setup:
    return _setup(jaxfpf.FeedbackParticleFilter(n, gain=jaxfpf.ConstantGain()))


def enkf(n: int) -> Setup:
    return _setup(jaxfpf.EnsembleKalmanFilter(n))


def pf(n: int) -> Setup:
    return _setup(jaxfpf.BootstrapParticleFilter(n))


def ekf() -> Setup:
    return _setup(jaxfpf.ExtendedKalmanFilter())
