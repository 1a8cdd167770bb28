"""cuthbert's bootstrap particle filter and ensemble Kalman filter.

Both scan cuthbert's online steps and keep the mean alone, where `cuthbert.filter` would store every
particle at every time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
from cuthbert.ensemble_kalman import ensemble_kalman_filter
from cuthbert.smc import particle_filter
from cuthbertlib.resampling import adaptive, systematic
from jax import Array

from . import lorenz
from .lorenz import DT, INCREMENT_STD, STEP_STD, X0
from .worker import Setup

# cuthbert splits a key per particle, which the older threefry layout does faster on a CPU.
if jax.default_backend() == "cpu":
    jax.config.update("jax_threefry_partitionable", False)


def _prior(key: Array) -> Array:
    return jnp.array(X0) + jr.normal(key, (3,))


def _move(x: Array, key: Array) -> Array:
    return lorenz.midpoint(x, jnp) + STEP_STD * jr.normal(key, (3,))


def _scan(filter: Any, mean: Callable[[Any], Array]) -> Callable[[Array, Array], Array]:
    def step(state: Any, y_and_key: tuple[Array, Array]) -> tuple[Any, Array]:
        y, key = y_and_key
        state = filter.filter_combine(state, filter.filter_prepare(y, key=key))
        return state, mean(state)

    def run(ys: Array, key: Array) -> Array:
        keys = jr.split(key, len(ys) + 2)
        state = filter.init_prepare(key=keys[0])._replace(key=keys[1], model_inputs=ys[0])
        return jax.lax.scan(step, state, (ys, keys[2:]))[1]

    return run


def pf(n: int) -> Setup:
    def log_potential(before: Array, x: Array, y: Array) -> Array:
        return -0.5 * ((y[0] - DT * (before[0] + x[0]) / 2) / INCREMENT_STD) ** 2

    filter = particle_filter.build_filter(
        init_sample=_prior,
        propagate_sample=lambda key, x, y: _move(x, key),
        log_potential=log_potential,
        n_filter_particles=n,
        resampling_fn=adaptive.ess_decorator(systematic.resampling, 0.5),
    )
    run = _scan(filter, lambda state: jax.nn.softmax(state.log_weights) @ state.particles)
    return Setup(run, "midpoint, systematic at ESS < N/2")


def enkf(n: int) -> Setup:
    filter = ensemble_kalman_filter.build_filter(
        init_sample=_prior,
        get_dynamics=lambda y: _move,
        get_observations=lambda y: (lambda x: DT * x[:1], jnp.full((1, 1), INCREMENT_STD), y),
        n_particles=n,
    )
    return Setup(_scan(filter, lambda state: state.mean), "midpoint, perturbed observations")
