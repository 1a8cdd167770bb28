"""Lorenz's ring of coupled variables."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._arguments import arguments
from .._hermite.polynomial import Polynomial
from .._model.dynamics import Transition
from .._model.model import Model
from .._model.prior import Gaussian
from .._model.sde import SDE
from .._model.sensors import DiscreteSensor
from .._types import Inputs
from .._xla.fusion import hold

State = TypeVar("State", np.ndarray, Array)


def _ring(t: ArrayLike, x: Float[Array, " d"], u: Inputs) -> Float[Array, " d"]:
    # One padded copy, since XLA would recompute all that led to x inside each of three rolls.
    ring = hold(jnp.concatenate([x[-2:], x, x[:1]]))
    return (ring[3:] - ring[:-3]) * ring[1:-2] - ring[2:-1] + 8


def lorenz96(dim: int = 40) -> Model:
    """dxᵢ/dt = (xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + 8 on a ring, every component sampled with variance 1.

    The usual set-up in data assimilation: prior N(e₁, 0.001 I); observe every 0.05, from `t0=0`.
    """
    dim = arguments.count(dim, "dim", least=4)
    sensor = DiscreteSensor(Polynomial.from_function(lambda x: x, dim), 1.0)
    return Model(Gaussian(np.eye(1, dim)[0], 0.001), SDE(_ring, 0.0, max_step=0.05), sensor)


def _on_attractor(dim: int) -> np.ndarray:
    def slope(x: np.ndarray) -> np.ndarray:
        return 0.05 * ((np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8)

    x = 8 + np.sin(1.7 * np.arange(dim))
    for _ in range(400):
        x = _runge_kutta(slope, x)
    return x


def _runge_kutta(slope: Callable[[State], State], x: State) -> State:
    first = slope(x)
    second = slope(x + first / 2)
    third = slope(x + second / 2)
    return x + (first + 2 * (second + third) + slope(x + third)) / 6


def _six_steps(t: Array, x: Float[Array, " d"], u: Inputs) -> Float[Array, " d"]:
    return lax.fori_loop(0, 6, lambda _, x: _runge_kutta(lambda x: 0.05 * _ring(t, x, u), x), x)


def _every_other(t: Array, x: Float[Array, " d"], u: Inputs) -> Float[Array, " m"]:
    return x[::2]


def lorenz96_sparse(dim: int = 40) -> Model:
    """The same ring, with every other component sampled with variance ½.

    Spantini, Baptista and Marzouk's hard case: observe every 0.4, from `t0=0`. The prior has
    standard deviation ½ about a point of the attractor.
    """
    prior = Gaussian(_on_attractor(arguments.count(dim, "dim", least=4)), 0.25)
    return Model(prior, SDE(_ring, 0.0, max_step=0.05), DiscreteSensor(_every_other, 0.5))


def lorenz96_small() -> Model:
    """A ring of 10 that advances by 0.3 a row, then gains noise of standard deviation 0.02.

    Every other component is sampled with standard deviation 0.7, at t = 1, 2, …, from `t0=0`.
    """
    prior = Gaussian(_on_attractor(10), 0.25)
    return Model(prior, Transition(_six_steps, 0.02**2), DiscreteSensor(_every_other, 0.7**2))
