"""A gain on its own, for study and plots."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._gains.base import AbstractGain, require_gain
from .._hermite.polynomial import Polynomial
from .._model import captured
from .._model.functions import accepts, function, vector
from .._numerics import arguments


def evaluate_gain(gain: Any, h: Any, particles: Any, at: Any = None) -> Float[Array, "n d m"]:
    """The gain for unit noise, from `particles` (N, d), at those or at the points `at` (n, d).

    `h` is a Polynomial, a function h(x), or a model function, which is called as h(0, x, None).
    """
    require_gain(gain)
    h = function(h, "h", ("x",) if callable(h) and not accepts(h, 3) else ("t", "x", "u"))
    captured.refresh(h)
    particles = arguments.parameter(particles, "particles")
    if particles.ndim != 2 or len(particles) < 2:
        raise ValueError(
            f"`particles` must have shape (N, d) with N ≥ 2, but its shape is {particles.shape}."
        )
    at = particles if at is None else arguments.parameter(at, "at")
    if at.shape[1:] != particles.shape[1:]:
        raise ValueError(
            f"`at` has shape {at.shape}, but `particles` has shape {particles.shape}. "
            "Give one row for each point."
        )
    return _evaluate(*arguments.cast((gain, h, particles.T, at.T), particles.dtype))


@eqx.filter_jit
def _evaluate(gain: AbstractGain, h: Any, particles: Array, points: Array) -> Array:
    of_state = h
    if not isinstance(h, Polynomial):
        f = h if accepts(getattr(h, "func", h), 3) else lambda t, x, u: h(x)

        def of_state(x: Array) -> Array:
            with captured.calling(h):
                return vector(f, "h", jnp.zeros((), x.dtype), x, None)

    m = jax.eval_shape(lambda: of_state(particles[:, 0])).shape[0]
    field = gain._field(of_state, particles, anywhere=True)

    def one_sensor(unit: Array) -> Array:
        return field(points, jnp.broadcast_to(unit[:, None], (m, points.shape[1])))

    return jax.lax.map(one_sensor, jnp.eye(m, dtype=points.dtype)).T
