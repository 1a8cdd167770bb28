"""Exact transport along an order of the particles.

In one dimension the optimal transport matches quantiles, which takes a sort and cumulative sums.
In more, the leaves of a k-d tree give the order, much as the Hilbert curve does in Gerber and
Chopin, "Sequential quasi Monte Carlo" (2015). It moves any weight over any distance, but beyond one
dimension the order changes in jumps, and so does the result.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._xla.small import lexical_order
from .rules import Constant


def ordered_transport(
    values: Float[Array, "e N"],
    weights: Float[Array, " N"],
    points: Float[Array, "k N"],
    window: Constant,
    level: Float[Array, ""],
) -> Float[Array, "e N"]:
    """The j-th particle in the order becomes a mean of the weighted quantiles in [j, j + 1]/N.

    The mean is over the share `window` of that interval, which the uniform draw `level` places. A
    mean over all of it would move a particle only part of the way to another mode, and dynamics
    that pull it back would then undo every weak observation. Equal weights change nothing.
    """
    n = len(weights)
    order = _tree_order(lax.stop_gradient(values if len(values) == 1 else points))
    masses, ranked = (weights / jnp.mean(weights))[order], values[:, order]
    both = masses[None] * jnp.concatenate([jnp.ones_like(ranked[:1]), ranked])
    below = jnp.cumsum(both, 1) - both

    starts = jnp.arange(n, dtype=values.dtype) + level * (1 - window)
    edges = jnp.concatenate([starts, starts + window])
    owners = jnp.searchsorted(lax.stop_gradient(below[0, 1:]), lax.stop_gradient(edges))
    at_owners = below[:, owners]
    integrals = at_owners[1:] + (edges[None] - at_owners[:1]) * ranked[:, owners]
    return ((integrals[:, n:] - integrals[:, :n]) / window)[:, lexical_order(order)]


def _tree_order(points: Float[Array, "k N"]) -> Int[Array, " N"]:
    """The leaves of a k-d tree, each of whose cells is halved along its widest coordinate."""
    k, n = points.shape
    if k == 1:
        return lexical_order(points[0])
    places = jnp.arange(n, dtype=jnp.int32)
    # Standardised coordinates start out equally wide, and rounding must not choose between them.
    preference = np.linspace(1, 0.99, k, dtype=points.dtype)[:, None]

    def halve(level: Array, order: Array) -> Array:
        size = n * 0.5 ** level.astype(points.dtype)
        cells = jnp.floor((places.astype(points.dtype) + 0.5) / size)
        first, last = (jnp.searchsorted(cells, cells, side) for side in ("left", "right"))

        def mean_in_cell(x: Array) -> Array:
            sums = jnp.pad(jnp.cumsum(x, 1), [(0, 0), (1, 0)])
            return (sums[:, last] - sums[:, first]) / (last - first).astype(x.dtype)[None]

        centred = points[:, order] - mean_in_cell(points[:, order])
        variances = mean_in_cell(centred**2) * preference
        widest = variances == jnp.max(variances, 0, keepdims=True)
        return order[lexical_order(cells, jnp.sum(jnp.where(widest, centred, 0), 0))]

    levels = max(math.ceil(math.log2(n)) - 1, 1)
    return lax.fori_loop(jnp.int32(0), jnp.int32(levels), halve, places)
