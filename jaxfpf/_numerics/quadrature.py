"""Integrals of m positive functions of one number each, however narrow or far out they are.

The functions are given by their logarithms: one callable from points (m, k) to values (m, k).
Lengths are in standard deviations of a forecast, whose mean is at 0.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._xla.fusion import hold

LogCurves: TypeAlias = Callable[[Array], Array]

REACH = 2000.0
"""How far out a peak is looked for."""

_NODES = 24
_DEPTH = 2.0
_ZOOMS = 12


class Peak(NamedTuple):
    """Where each function is within a factor e² of its largest value."""

    low: Float[Array, " m"]
    high: Float[Array, " m"]
    best: Float[Array, " m"]
    top: Float[Array, " m"]

    @property
    def centre(self) -> Float[Array, " m"]:
        return (self.low + self.high) / 2

    @property
    def width(self) -> Float[Array, " m"]:
        """A standard deviation, if it is Gaussian; never below the last digit of `centre`."""
        form = np.finfo(self.low.dtype)
        return (self.high - self.low) / 4 + float(form.eps) * (jnp.abs(self.centre) + 1e-3)


def find_peak(f: LogCurves, hints: Float[Array, "m k"]) -> Peak:
    """Zoom in from a wide grid and the `hints`, until no peak narrows. It has no derivative."""

    def narrowed(points: Array) -> Peak:
        values = hold(lax.stop_gradient(f(points)))
        top = jnp.max(values, 1, keepdims=True)
        inside = values >= top - _DEPTH
        first = jnp.min(jnp.where(inside, points, jnp.inf), 1, keepdims=True)
        last = jnp.max(jnp.where(inside, points, -jnp.inf), 1, keepdims=True)
        ends = jnp.min(points, 1, keepdims=True), jnp.max(points, 1, keepdims=True)
        return Peak(
            jnp.max(jnp.where(points < first, points, ends[0]), 1),
            jnp.min(jnp.where(points > last, points, ends[1]), 1),
            jnp.max(jnp.where(values == top, points, -jnp.inf), 1),
            top[:, 0],
        )

    def zoom(carry: tuple[Peak, Array, Array]) -> tuple[Peak, Array, Array]:
        peak, _, count = carry
        even = np.linspace(0, 1, 15, dtype=hints.dtype)
        points = peak.low[:, None] + (peak.high - peak.low)[:, None] * even[None]
        finer = narrowed(jnp.column_stack([points, peak.best]))
        return finer, jnp.any(finer.width < peak.width / 2), count + 1

    grid = np.sinh(np.linspace(-1, 1, 31) * np.arcsinh(REACH)).astype(hints.dtype)
    hints = jnp.clip(jnp.nan_to_num(lax.stop_gradient(hints)), -REACH, REACH)
    start = narrowed(jnp.concatenate([jnp.tile(grid, (len(hints), 1)), hints], 1))
    carry = start, jnp.asarray(True), jnp.int32(0)
    return lax.while_loop(lambda c: c[1] & (c[2] < _ZOOMS), zoom, carry)[0]


def nodes(
    centres: Float[Array, "m c"],
    widths: Float[Array, "m c"],
    low: Float[Array, " m"],
    high: Float[Array, " m"],
) -> tuple[Float[Array, "m k"], Float[Array, "m k"]]:
    """Points from `low` to `high` that crowd about each centre, and the lengths they stand for.

    About a centre they are centre + width · sinh(t), evenly in t. Where several such sets overlap,
    the densest counts most, by smooth shares that keep the midpoint rule's fast convergence.
    """
    start, end = (jnp.arcsinh((x[:, None] - centres) / widths) for x in (low, high))
    step, even = hold((end - start) / _NODES), np.arange(_NODES, dtype=low.dtype) + 0.5
    growth = jnp.exp(hold(start)[..., None] + step[..., None] * even[None, None])
    points = hold(centres[..., None] + widths[..., None] * (growth - 1 / growth) / 2)
    lengths = (step * widths)[..., None] * (growth + 1 / growth) / 2
    crowding = sum(
        (lengths / step[:, k, None, None]) ** 2
        / (widths[:, k, None, None] ** 2 + (points - centres[:, k, None, None]) ** 2)
        for k in range(centres.shape[1])
    )
    return points.reshape(len(low), -1), hold(lengths / crowding).reshape(len(low), -1)


def where_finite(f: LogCurves, points: Float[Array, "m k"], safe: Float[Array, " m"]) -> Array:
    """f(points), with a zero derivative, and not NaN, wherever it has overflowed or is −∞."""
    return _where_finite(eqx.filter_closure_convert(f, points), points, lax.stop_gradient(safe))


@eqx.filter_custom_jvp
def _where_finite(f: LogCurves, points: Array, safe: Array) -> Array:
    values = f(points)
    return jnp.where(values > -(float(np.finfo(points.dtype).max) ** 0.5), values, -jnp.inf)


@_where_finite.def_jvp
def _(primals: tuple[LogCurves, Array, Array], tangents: PyTree) -> tuple[Array, Array]:
    usable = _where_finite(*primals) > -jnp.inf

    def guarded(f: LogCurves, points: Array, safe: Array) -> Array:
        return jnp.where(usable, f(jnp.where(usable, points, safe[:, None])), -jnp.inf)

    return eqx.filter_jvp(guarded, primals, tangents)


def masses(
    logs: Float[Array, "m k"], lengths: Float[Array, "m k"]
) -> tuple[Float[Array, "m k"], Float[Array, " m"]]:
    """Each point's share of the integral, and the integral's logarithm, which may be −∞."""
    top = lax.stop_gradient(jnp.max(logs, 1, keepdims=True))
    some = top > -jnp.inf
    found = hold(lengths * jnp.exp(jnp.where(some, logs - jnp.where(some, top, 0), 0)))
    whole = jnp.sum(found, 1, keepdims=True)
    return found / whole, (top + jnp.log(whole))[:, 0]


def normal_points(k: int, n: int, dtype: np.dtype) -> Float[np.ndarray, "k n"]:
    """A fixed Latin hypercube sample of a standard normal."""
    levels = scipy.special.ndtri((np.arange(n) + 0.5) / n).astype(dtype)
    return np.random.default_rng(0).permuted(np.tile(levels, (k, 1)), axis=1)
