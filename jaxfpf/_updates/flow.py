"""Moving particles along a flow in pseudo-time, which carries out Bayes' rule."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._arguments import limits
from .._gains.base import AbstractGain
from .._numerics import angles
from .._numerics.linalg import matmul, norm, safe_inverse, solve_on_span
from .._numerics.moments import centre, spread, whiten
from .._rows.observation import Observation
from .._rows.row import Row
from .._xla.loops import while_loop
from .looking_back import Causes
from .steering import STIFF, cap, stiffness

_STAGES = 2


def flow(
    gain: AbstractGain,
    observation: Observation,
    particles: Float[Array, "d N"],
    active: Bool[Array, ""],
) -> tuple[Float[Array, "d N"], Array, Array]:
    """Integrate dx/dλ = v from λ = 0 to 1 by Heun's method; count capped moves and steps.

    Each step's length is a continuous function of the particles, so gradients are those of the
    result itself. If the steps run out, the particles become NaN.
    """

    # One stage an iteration, so that the gain is compiled once.
    def stage(carry: PyTree) -> PyTree:
        remaining, stages, start, x, trial, length, capped = carry
        first = stages % 2 == 0
        velocity = gain.flow(observation, x)
        longest = STIFF / jnp.maximum(_rate(gain, observation, x, velocity), STIFF)
        length = jnp.where(first, jnp.where(longest < remaining, longest, remaining), length)
        common, own = centre(length * jnp.where(first, velocity, (trial + velocity) / 2))
        own, over = cap(gain, own, spread(centre(start)[1]))
        x = start + (common[:, None] + own)
        remaining = jnp.where(first, remaining, remaining - length)
        capped += jnp.sum(over & ~first, dtype=jnp.int32)
        return (
            remaining,
            stages + 1,
            jnp.where(first, start, x),
            x,
            velocity,
            length,
            capped,
        ), True

    whole, zero = active.astype(particles.dtype), jnp.int32(0)
    _, stages, particles, *_, capped = while_loop(
        lambda carry: (carry[0] > 0) & (carry[1] < 2 * limits.PSEUDO_STEPS),
        stage,
        (whole, zero, particles, particles, particles, whole, zero),
    )
    return jnp.where(stages < 2 * limits.PSEUDO_STEPS, particles, jnp.nan), capped, stages // 2


def flow_looking_back(
    gain: AbstractGain,
    observation: Observation,
    forecast: Float[Array, "d N"],
    causes: Causes,
    row: Row,
) -> tuple[Float[Array, "d N"], Array, Array]:
    """`flow` in stages. Each one's moves are regressed onto the causes, which are forecast anew."""
    (d, n), observed = forecast.shape, observation.present.any()
    diluted = observation._replace(root=observation.root * _STAGES**0.5)

    def stage(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], PyTree]:
        parts, ahead = carry
        moved, *counts = flow(gain, diluted, ahead, observed)
        root, z = whiten(centre(ahead)[1])
        move = solve_on_span(root, moved - ahead)
        slopes = matmul(centre(parts.reshape(2 * d, n))[1], z.T) / n
        parts += matmul(slopes, move).reshape(parts.shape)
        # A localised gain also moves them out of the ensemble's span, which no cause explains.
        parts = parts.at[1].add(moved - ahead - matmul(root, move))
        return (parts, angles.gather(causes.ahead(parts, row), row.model.angles)), counts

    both = jnp.pad(causes.parts, [(0, 2 - len(causes.parts)), (0, 0), (0, 0)])
    (_, found), (capped, steps) = lax.scan(stage, (both, forecast), length=_STAGES)
    return jnp.where(observed, found, forecast), jnp.sum(capped), jnp.sum(steps)


def _rate(gain: AbstractGain, observation: Observation, x: Array, velocity: Array) -> Array:
    """How fast the flow changes, in units of 1/λ."""
    values, rates = jax.jvp(observation.values, (x,), (velocity,))
    informing = stiffness(gain, observation.whiten(centre(values)[1]) / x.shape[1] ** 0.5)
    deforming = jnp.max(spread(centre(velocity)[1]) * safe_inverse(spread(centre(x)[1])))
    # A fixed bandwidth keeps pulling on an ensemble that has no spread left.
    residuals = observation.whiten(observation.y[:, None] - values)
    closing = norm(observation.whiten(rates)) / jnp.sqrt(jnp.sum(residuals**2) + 0.01 * x.shape[1])
    return jnp.maximum(informing, jnp.maximum(deforming, closing / 2))
