"""The exponential and the Gaussian's tails, in few operations."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Float

from .series import NODES, fit, fit_ratio, polynomial


def bounded_exp(x: Array) -> Array:
    """eˣ, held within the range where its products neither overflow nor turn subnormal."""
    reach = 0.6 * math.log(np.finfo(x.dtype).max)
    x = jnp.where(x < -reach, -reach, x)
    x = jnp.where(x > reach, reach, x)
    return _exp(x)


@jax.custom_jvp
def _exp(x: Array) -> Array:
    """2ᵏ 2ᶠ with k whole and |f| ≤ ½: half the work of XLA's, which allows for any x."""
    form, integer = np.finfo(x.dtype), f"int{8 * x.dtype.itemsize}"
    power = x * math.log2(math.e)
    # Adding this rounds to a whole number, and leaves it in the last bits as a biased exponent.
    shift = np.asarray(1.5 * 2.0**form.nmant + (form.maxexp - 1), x.dtype)
    bits = lax.bitcast_convert_type(power + shift, integer)
    whole = (bits - shift.view(integer)).astype(x.dtype)
    fraction = polynomial(_exp2_series(5 if x.dtype == jnp.float32 else 11), power - whole)
    return lax.bitcast_convert_type(bits << form.nmant, x.dtype) * fraction


_exp.defjvps(lambda tangent, value, x: tangent * value)


@functools.cache
def _exp2_series(degree: int) -> list[float]:
    f = NODES - 0.5
    return fit(np.vander(f, degree + 1, True) / 2 ** f[:, None], np.ones_like(f))


@functools.cache
def _quantile_series(bits: int, roots: int, degree: int) -> tuple[list[float], list[float]]:
    square = 2 ** (-(bits - 1) * NODES)
    u = np.sqrt(1 - square)
    z = 2**0.5 * scipy.special.erfcinv(square / (1 + u))
    return fit_ratio(square ** (0.5**roots), z / u, degree, degree)


def normal_quantile(u: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The z with P(|Z| < z) = u, odd in u, to six digits for every float |u| < 1 − eps."""
    bits, roots, degree = (23, 2, 5) if u.dtype == jnp.float32 else (52, 3, 7)
    t = (1 - u) * (1 + u)
    for _ in range(roots):
        t = jnp.sqrt(t)
    above, below = _quantile_series(bits, roots, degree)
    return u * polynomial(above, t) / polynomial(below, t)


@functools.cache
def _mills_series(degree: int) -> tuple[list[float], list[float]]:
    z = 4 * NODES / (1 - NODES)
    wanted = math.sqrt(math.pi / 2) * scipy.special.erfcx(z / math.sqrt(2))
    return fit_ratio(z, wanted, degree, degree + 1)


def mills_ratio(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """exp(z²/2) ∫ exp(−s²/2) ds from z to ∞, for z ≥ 0."""
    above, below = _mills_series(4 if z.dtype == jnp.float32 else 8)
    return polynomial(above, z) / polynomial(below, z)
