"""The radial profile of the paper's gain: an incomplete gamma function over a power."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, PyTree

from .._xla.fusion import chain, hold
from .series import NODES, fit, polynomial
from .special import bounded_exp, mills_ratio

_PIVOT = 12.0


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def gaussian_and_radial(d: int, z: Array, log_scale: Array) -> tuple[Array, Array]:
    """exp(−z) and γ(d/2, z) z^(−d/2) / 2, both times exp(`log_scale`)."""
    return _profiles(d, z, log_scale)[:2]


@functools.partial(gaussian_and_radial.defjvp, symbolic_zeros=True)
def _gaussian_and_radial_jvp(
    d: int, primals: tuple[Array, ...], tangents: PyTree
) -> tuple[PyTree, PyTree]:
    gaussian, radial, slope = _profiles(d, *primals)
    return (gaussian, radial), (
        chain((-gaussian, gaussian), tangents),
        chain((-slope, radial), tangents),
    )


def _profiles(d: int, z: Array, log_scale: Array) -> tuple[Array, Array, Array]:
    # The profile of order a + 1 is minus the derivative of that of order a, and the recurrence
    # down from it only adds positive terms.
    gaussian = hold(bounded_exp(log_scale - z))
    unscaled = log_scale.ndim == 0 and d <= 10
    slope = hold((_fitted_gamma if unscaled else _summed_gamma)(d, z, gaussian, log_scale) / 2)
    return gaussian, (2 * z * slope + gaussian) / d, slope


def _fitted_gamma(d: int, z: Array, gaussian: Array, log_scale: Array) -> Array:
    """γ(a, z) z^(−a) = Γ(a) (z + exp(−z) P(z/(z + 12)))^(−a) for a = d/2 + 1; 5 or 10 digits."""
    a = d / 2 + 1
    degree = (11 if z.dtype == jnp.float32 else 23) + 4 * (d > 5)
    rest = polynomial(_gamma_fit(a, degree), z / (z + _PIVOT))
    w = z + gaussian * bounded_exp(-log_scale) * rest
    power = w ** (d // 2 + 1) * (jnp.sqrt(w) if d % 2 else 1)
    return math.gamma(a) * bounded_exp(log_scale) / power


@functools.cache
def _gamma_fit(a: float, degree: int) -> list[float]:
    z = 45 * NODES**2
    w = (math.gamma(a + 1) / scipy.special.hyp1f1(a, a + 1, -z)) ** (1 / a)
    return fit(np.vander(z / (z + _PIVOT), degree + 1, True) * (np.exp(-z) / w)[:, None], 1 - z / w)


def _summed_gamma(d: int, z: Array, gaussian: Array, log_scale: Array) -> Array:
    """The same for any d and scale, from its two series."""
    a = d / 2 + 1
    switch, series, tail = _gamma_series(a, float(np.finfo(z.dtype).eps))
    near = gaussian * polynomial(series, jnp.where(z > switch, switch, z) / switch)

    far_z = jnp.where(z < switch, switch, z)
    inverse, root = 1 / far_z, jnp.sqrt(far_z)
    upper = inverse * polynomial(tail, switch * inverse)
    if d <= 8:
        power = math.gamma(a) * inverse ** math.ceil(a) * (root if d % 2 else 1)
        whole = power * hold(bounded_exp(log_scale))
    else:
        log_power = math.lgamma(a) - a * jnp.log(far_z)
        power, whole = bounded_exp(log_power), bounded_exp(log_power + log_scale)
    if d % 2:
        upper += power * math.sqrt(2 / math.pi) * mills_ratio(math.sqrt(2) * root)

    return jnp.where(z < switch, near, whole - gaussian * upper)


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
