"""Moving particles with a gain: one feedback step for an increment, or a flow in pseudo-time."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._gains.base import AbstractGain, Field
from .._model.observation import Observation
from .._numerics import limits
from .._numerics.fusion import hold, total
from .._numerics.linalg import matmul, norm, safe_inverse
from .._numerics.loops import when, while_loop
from .._numerics.moments import centre, spread
from .innovation import Innovation

STIFF = 0.25
"""The most that one step may add to the precision in any direction, as a share of it."""


def stiffness(gain: AbstractGain, whitened: Float[Array, "m N"]) -> Float[Array, ""]:
    """About the largest eigenvalue of S = YYᵀ, the signal-to-noise ratio of the observation."""
    variances = total(whitened**2)
    if len(whitened) == 1 or not gain._coupled:
        return jnp.max(variances)
    short = whitened if whitened.shape[0] <= whitened.shape[1] else whitened.T
    # √(tr S⁴/tr S²) is exact if S has one or only equal eigenvalues in any sensor order.
    trace = jnp.sum(variances)
    unit = matmul(short, short.T) * safe_inverse(trace)
    return trace * norm(matmul(unit, unit)) * safe_inverse(norm(unit))


def _cap(gain: AbstractGain, move: Array, radius: Array) -> tuple[Array, Array]:
    """Shorten moves to at most `radius` along each axis, and mark the particles concerned."""
    excess = jnp.abs(move) * safe_inverse(radius)[:, None]
    worst = jnp.max(excess, 0, keepdims=True)
    shortened = move / jnp.maximum(worst if gain._coupled else excess, 1)
    return jnp.where(radius[:, None] > 0, shortened, 0 * move), worst[0] > 1


def feed_back(
    gain: AbstractGain,
    innovation: Innovation,
    particles: Float[Array, "d N"],
    active: Bool[Array, ""],
) -> tuple[Float[Array, "d N"], Array, Bool[Array, ""]]:
    """x + δ + ½ δ·∇δ, with δ = K(x) R⁻¹(dZ − (h + ĥ)/2 dt); and the number of capped moves.

    The derivative holds the mixture fixed, and its mean is the Wong–Zakai term Ω dt. If the
    increment is too informative for one step, nothing moves and the last result is True.
    """
    observation, n = innovation.observation, particles.shape[1]
    deviations = centre(particles)[1]
    ratio = stiffness(gain, innovation.whitened)
    gentle = ratio <= STIFF
    stiff = ~gentle
    if gain._may_starve:
        # Unless the particles change in the loop, XLA lifts this out of it and does it every row.
        def measure(carry: Any) -> Any:
            return _contraction(gain, innovation, carry[1]) > STIFF / 2, jnp.zeros_like(particles)

        stiff = when(stiff, measure, (stiff, lax.stop_gradient(particles)))[0]
    y, r = (jnp.where(active & ~stiff, x, 0) for x in (innovation.whitened, innovation.residual))
    damping = jnp.where(gentle, y, 0)

    def times_s(v: Array) -> Array:
        if len(y) == 1 or not gain._coupled:
            return total(damping * y)[:, None] * v
        return matmul(matmul(damping, y.T), v) if len(y) <= n else matmul(damping, matmul(y.T, v))

    # The series of (I + S)⁻¹ and of (I − (I + S)^(−1/2))/S. Their terms in S vanish with dt, and
    # make a finite step agree with the Kalman filter's.
    common, own = r[:, None], y * n**0.5
    second = common - 5 / 16 * own
    pull = common - own / 2 - times_s(common - 3 / 8 * own - times_s(second))
    weights = hold(observation.weigh(pull))

    expected = matmul(deviations, matmul(damping.T, r)) / n**0.5
    radius = spread(deviations) + 2 * jnp.abs(expected)

    def step(field: Field) -> tuple[Array, Array]:
        move, derivative = jax.linearize(lambda x: field(x, weights), particles)
        move, first = _cap(gain, move, radius)
        move, again = _cap(gain, move + _wong_zakai(derivative, move), radius)
        return particles + move, jnp.sum(first | again, dtype=jnp.int32)

    moved, capped = gain._steer(observation.h, particles, weights, step)
    return moved, capped, active & stiff


def _contraction(gain: AbstractGain, innovation: Innovation, particles: Array) -> Float[Array, ""]:
    """The share of h's spread that K would remove in one step; for the Kalman gain, S."""
    observation, y = innovation.observation, innovation.whitened
    move = gain._field(observation.h, particles)(particles, observation.weigh(y))
    root_n = particles.shape[1] ** 0.5
    move = _cap(gain, move * root_n, spread(centre(particles)[1]))[0]
    change = observation.whiten(jax.jvp(observation.values, (particles,), (move,))[1])
    return jnp.sum(change * y) * safe_inverse(jnp.sum(y * y)) / root_n


def _wong_zakai(derivative: Any, move: Float[Array, "d N"]) -> Float[Array, "d N"]:
    return derivative(hold(move)) / 2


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
    def stage(carry: Any) -> Any:
        remaining, stages, start, x, trial, length, capped = carry
        first = stages % 2 == 0
        velocity = gain._flow(observation, x)
        longest = STIFF / jnp.maximum(_rate(gain, observation, x, velocity), STIFF)
        length = jnp.where(first, jnp.where(longest < remaining, longest, remaining), length)
        common, own = centre(length * jnp.where(first, velocity, (trial + velocity) / 2))
        own, over = _cap(gain, own, spread(centre(start)[1]))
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


def _rate(gain: AbstractGain, observation: Observation, x: Array, velocity: Array) -> Array:
    """How fast the flow changes, in units of 1/λ."""
    values, rates = jax.jvp(observation.values, (x,), (velocity,))
    informing = stiffness(gain, observation.whiten(centre(values)[1]) / x.shape[1] ** 0.5)
    deforming = jnp.max(spread(centre(velocity)[1]) * safe_inverse(spread(centre(x)[1])))
    # A fixed bandwidth keeps pulling on an ensemble that has no spread left.
    residuals = observation.whiten(observation.y[:, None] - values)
    closing = norm(observation.whiten(rates)) / jnp.sqrt(jnp.sum(residuals**2) + 0.01 * x.shape[1])
    return jnp.maximum(informing, jnp.maximum(deforming, closing / 2))
