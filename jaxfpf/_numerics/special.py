"""The Gaussian tail and the incomplete gamma function, as arithmetic that vectorises."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Float

from .fusion import chain, hold

_PIVOT = 4.0


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def bounded_exp(x: Array) -> Array:
    """eˣ, held within the range where its products neither overflow nor turn subnormal."""
    reach = 0.6 * math.log(np.finfo(x.dtype).max)
    return jnp.exp(jnp.clip(x, -reach, reach))


@functools.cache
def _mills_series(degree: int) -> list[float]:
    def scaled(u: Any) -> Any:
        z = _PIVOT * (1 + u) / (1 - u)
        return (z + _PIVOT) * math.sqrt(math.pi / 2) * scipy.special.erfcx(z / math.sqrt(2))

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, degree)).tolist()


def mills_ratio(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """exp(z²/2) ∫ exp(−s²/2) ds from z to ∞, for z ≥ 0."""
    inverse = 1 / (z + _PIVOT)
    series = _mills_series(7 if z.dtype == jnp.float32 else 17)
    return inverse * _horner(series, 1 - 2 * _PIVOT * inverse)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def gaussian_and_radial(d: int, z: Array, log_scale: Array) -> tuple[Array, Array]:
    """exp(−z) and γ(d/2, z) z^(−d/2) / 2, both times exp(`log_scale`)."""
    return _profiles(d, z, log_scale)[:2]


@functools.partial(gaussian_and_radial.defjvp, symbolic_zeros=True)
def _gaussian_and_radial_jvp(d: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    gaussian, radial, slope = _profiles(d, *primals)
    return (gaussian, radial), (
        chain((-gaussian, gaussian), tangents),
        chain((-slope, radial), tangents),
    )


def _profiles(d: int, z: Array, log_scale: Array) -> tuple[Array, Array, Array]:
    # The profile of order a + 1 is minus the derivative of that of order a, and the recurrence
    # down from it only adds positive terms.
    a = d / 2 + 1
    gaussian = hold(bounded_exp(log_scale - z))
    switch, series, tail = _gamma_series(a, float(np.finfo(z.dtype).eps))
    near = gaussian * _horner(series, jnp.minimum(z, switch) / switch)

    far_z = jnp.maximum(z, switch)
    root = lax.rsqrt(far_z)
    inverse = root * root
    upper = inverse * _horner(tail, switch * inverse)
    if d <= 8:
        power = math.gamma(a) * (root ** (d + 2) if d % 2 else inverse ** (d // 2 + 1))
        whole = power * hold(bounded_exp(log_scale))
    else:
        log_power = math.lgamma(a) - a * jnp.log(far_z)
        power, whole = bounded_exp(log_power), bounded_exp(log_power + log_scale)
    if d % 2:
        upper += power * math.sqrt(2 / math.pi) * mills_ratio(math.sqrt(2) * far_z * root)

    slope = hold(jnp.where(z < switch, near, whole - gaussian * upper) / 2)
    return gaussian, (2 * z * slope + gaussian) / d, slope


@functools.cache
def _gamma_series(a: float, eps: float) -> tuple[float, list[float], list[float]]:
    """The switch point, the series of γ below it, and the finite sum for Γ(a) − γ above it."""
    # Below its tenth percentile, Γ(a) minus the finite sum would cancel more than one digit.
    switch = float(scipy.special.gammaincinv(a, 0.1))
    series = [1 / a]
    while series[-1] > eps * series[0]:
        series.append(series[-1] * switch / (a + len(series)))
    tail = [1.0]
    for k in range(1, math.floor(a)):
        tail.append(tail[-1] * (a - k) / switch)
    return switch, series, tail
