"""From weighted particles to equal ones, by a smooth map."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._numerics.linalg import matmul
from .._numerics.moments import silverman
from .._xla.fusion import hold
from .joint import Joint

_GROUP = 512
_ITERATIONS = 7
_BLUR = 1.0
_WHITENED = 0.15


def transport(
    values: Float[Array, "e N"], weights: Float[Array, " N"], joint: Joint
) -> Float[Array, "e N"]:
    """Each particle's values, moved by the entropic transport from equal weights to `weights`.

    Beyond `_GROUP` particles, interleaved groups are transported apart, at a cost linear in N.
    """
    n = len(weights)
    groups = -(-n // _GROUP)
    size = -(-n // groups)
    rank = jnp.maximum(joint.rank, 1)
    blur = _BLUR * silverman(rank, size) * jnp.maximum(rank, 3) / 3
    # Whitening alone would let the thinnest direction of a curved sheet decide who is near.
    points = jnp.concatenate(
        [joint.z * _WHITENED**0.5, joint.standardised * (1 - _WHITENED) ** 0.5]
    ) * lax.rsqrt(rank)
    if joint.trust is not None:
        # Particles that a curved sensor tells apart are not near, however close they lie.
        left = joint.scatter - matmul(joint.slopes, joint.z)
        scale = joint.trust * lax.rsqrt(rank * (1 + jnp.sum(joint.rest**2)))
        points = jnp.concatenate([points, scale * left])
    if groups == 1:
        return _displace(values, weights, points, blur / rank)

    def cut(array: Array) -> Array:
        padded = jnp.concatenate([array, array[..., : groups * size - n]], -1)
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], size, groups), -1, 0)

    one = jax.checkpoint(lambda group: _displace(group[0], group[1], group[2], blur / rank))
    moved = lax.map(one, (cut(values), cut(weights), cut(points)))
    return jnp.moveaxis(moved, 0, -1).reshape(len(values), -1)[:, :n]


def _displace(
    values: Float[Array, "e n"],
    weights: Float[Array, " n"],
    points: Float[Array, "k n"],
    blur: Float[Array, ""],
) -> Float[Array, "e n"]:
    """values + (their barycentres under Sinkhorn's plan − those under the plan for equal weights).

    A barycentre alone pulls every particle towards its neighbours. The difference leaves only what
    the weights ask for, so the blur can be wide, and few iterations do.
    """
    squares = hold(jnp.sum(points * points, 0))
    lengths = squares[:, None] + squares[None]
    distances = lengths - 2 * matmul(points.T, points)
    # The kernel widens towards the tails, where neighbours are far apart.
    kernel = hold(_falloff(distances / (blur * (1 + lengths / 2))))
    ones = jnp.ones_like(weights)
    rest = 1 / matmul(kernel, ones)
    # The row sums that the plan has for equal weights stand for the ensemble's own measure.
    wanted = (weights / jnp.mean(weights + 1e-20) + 1e-4) * matmul(kernel, rest)

    def scale(carry: tuple[Array, Array], target: Array) -> tuple[tuple[Array, Array], None]:
        own, other = carry
        exact = target / matmul(kernel, other)
        # Over-relaxed by the power 1.5, which about triples the speed; bounded, or it can diverge.
        return (other, exact * jnp.sqrt(jnp.clip(exact / own, 0.1, 10))), None

    targets = jnp.tile(jnp.stack([wanted, ones]), (_ITERATIONS, 1))
    columns = lax.scan(scale, (ones, rest), targets)[0][1]
    rows = wanted / matmul(kernel, columns)
    sums = matmul(jnp.concatenate([values * rows[None], values, rows[None]]), kernel)
    after, before = jnp.split(sums[:-1], 2)
    return values + after / sums[-1:] - before * rest[None]


def _falloff(x: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """About exp(−x) at half the cost, and never below 2e-13, so that all particles are linked."""
    return jnp.maximum(1 - x / 32, 0.4) ** 32
