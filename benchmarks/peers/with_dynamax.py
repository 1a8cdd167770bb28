"""dynamax's extended Kalman filter."""

import jax
import jax.numpy as jnp
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter
from jax import Array

from . import lorenz
from .lorenz import DT, INCREMENT_STD, STEP_STD, X0
from .worker import Setup


def _move(x: Array) -> Array:
    return lorenz.midpoint(x, jnp)


def ekf() -> Setup:
    x0, noise = jnp.array(X0), STEP_STD**2 * jnp.eye(3)
    jacobian = jax.jacfwd(_move)(x0)
    # dynamax's prior holds at the first observation, one step after ours. The increments are
    # whitened because its solver adds a fixed 1e-9 to their covariance.
    params = ParamsNLGSSM(
        initial_mean=_move(x0),
        initial_covariance=jacobian @ jacobian.T + noise,
        dynamics_function=_move,
        dynamics_covariance=noise,
        emission_function=lambda x: DT / INCREMENT_STD * x[:1],
        emission_covariance=jnp.eye(1),
    )

    def run(ys: Array, key: Array) -> Array:
        fields = ["filtered_means"]
        return extended_kalman_filter(
            params, ys / INCREMENT_STD, output_fields=fields
        ).filtered_means

    return Setup(run, "midpoint")
