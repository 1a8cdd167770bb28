"""From weighted particles to equal ones, by a smooth map."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._numerics.linalg import matmul
from .._numerics.moments import silverman
from .._xla.fusion import hold
from .regression import Regression
from .rules import SINKHORN_ITERATIONS, TRANSPORT_GROUP, Constant, Rules


def places(fit: Regression, residuals: Constant | None, rules: Rules) -> Float[Array, "k N"]:
    """Coordinates in which to judge which particles are near each other.

    Whitening alone would let the thinnest direction of a curved sheet decide. With a weight on the
    `residuals`, particles that a curved sensor tells apart are not near, however close they lie.
    """
    parts = [fit.z * rules.whitening**0.5, fit.standardised * (1 - rules.whitening) ** 0.5]
    if residuals is not None:
        left = fit.scatter - matmul(fit.slopes, fit.z)
        parts.append(residuals * lax.rsqrt(1 + jnp.sum(fit.rest**2)) * left)
    return jnp.concatenate(parts) * lax.rsqrt(jnp.maximum(fit.rank, 1))


def transport(
    values: Float[Array, "e N"],
    weights: Float[Array, " N"],
    points: Float[Array, "k N"],
    rank: Float[Array, ""],
    rules: Rules,
) -> Float[Array, "e N"]:
    """Each particle's values, moved by the entropic transport from equal weights to `weights`.

    Many particles are transported in interleaved groups, at a cost linear in N.
    """
    n, rank = len(weights), jnp.maximum(rank, 1)
    groups = -(-n // TRANSPORT_GROUP)
    size = -(-n // groups)
    blur = silverman(rank, size) / jnp.minimum(rank, 3)
    # A group may have no weight at all, and then stays where it is.
    weights = n * weights + 1e-4
    if groups == 1:
        return _displace(values, weights, points, blur, rules)

    def cut(array: Array) -> Array:
        padded = jnp.concatenate([array, array[..., : groups * size - n]], -1)
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], size, groups), -1, 0)

    one = jax.checkpoint(lambda group: _displace(group[0], group[1], group[2], blur, rules))
    moved = lax.map(one, (cut(values), cut(weights), cut(points)))
    return jnp.moveaxis(moved, 0, -1).reshape(len(values), -1)[:, :n]


def _displace(
    values: Float[Array, "e n"],
    weights: Float[Array, " n"],
    points: Float[Array, "k n"],
    blur: Float[Array, ""],
    rules: Rules,
) -> Float[Array, "e n"]:
    """values + (their barycentres under Sinkhorn's plan − those under the plan for equal weights).

    A barycentre alone pulls every particle towards its neighbours. The difference leaves only what
    the weights ask for, so the blur can be wide, and few iterations do.
    """
    squares = hold(jnp.sum(points * points, 0))
    lengths = squares[:, None] + squares[None]
    distances = lengths - 2 * matmul(points.T, points)
    # The kernel widens towards the tails, where neighbours are far apart.
    kernel = hold(_falloff(distances / (blur * (1 + lengths * rules.tail_blur))))
    ones = jnp.ones_like(weights)
    rest = 1 / matmul(kernel, ones)
    # The row sums that the plan has for equal weights stand for the ensemble's own measure.
    wanted = weights / jnp.mean(weights) * matmul(kernel, rest)

    def scale(carry: tuple[Array, Array], target: Array) -> tuple[tuple[Array, Array], None]:
        own, other = carry
        exact = target / matmul(kernel, other)
        # Over-relaxed by the power 1.5, which about triples the speed; bounded, or it can diverge.
        return (other, exact * jnp.sqrt(jnp.clip(exact / own, 0.1, 10))), None

    targets = jnp.tile(jnp.stack([wanted, ones]), (SINKHORN_ITERATIONS, 1))
    columns = lax.scan(scale, (ones, rest), targets)[0][1]
    rows = wanted / matmul(kernel, columns)
    sums = matmul(jnp.concatenate([values * rows[None], values, rows[None]]), kernel)
    after, before = jnp.split(sums[:-1], 2)
    return values + after / sums[-1:] - before * rest[None]


def _falloff(x: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """About exp(−x) at half the cost, and never below 2e-13, so that all particles are linked."""
    return jnp.maximum(1 - x / 32, 0.4) ** 32
