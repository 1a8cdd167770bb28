"""Moving particles with a gain: one feedback step for an increment, or a flow in pseudo-time."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._gains.base import AbstractGain, Field
from .._model.observation import Observation
from .._numerics import limits
from .._numerics.fusion import hold
from .._numerics.linalg import matmul, norm, safe_inverse
from .._numerics.loops import while_loop
from .._numerics.moments import centre, spread
from .innovation import Innovation

STIFF = 0.25
"""The most that one step may add to the precision in any direction, as a share of it."""


def stiffness(gain: AbstractGain, whitened: Float[Array, "m N"]) -> Float[Array, ""]:
    """About the largest eigenvalue of S = YYᵀ, the signal-to-noise ratio of the observation."""
    variances = jnp.sum(whitened**2, 1)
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
) -> tuple[Float[Array, "d N"], Array]:
    """x + δ + ½ δ·∇δ, with δ = K(x) R⁻¹(dZ − (h + ĥ)/2 dt); and the number of capped moves.

    The derivative holds the mixture fixed, and its mean is the Wong–Zakai term Ω dt.
    """
    observation, n = innovation.observation, particles.shape[1]
    y, r = (jnp.where(active, x, 0) for x in (innovation.whitened, innovation.residual))

    def times_s(v: Array) -> Array:
        if len(y) == 1 or not gain._coupled:
            return jnp.sum(y * y, 1, keepdims=True) * v
        return matmul(matmul(y, y.T), v) if len(y) <= n else matmul(y, matmul(y.T, v))

    # The series of (I + S)⁻¹ and of (I − (I + S)^(−1/2))/S. Their terms in S vanish with dt, and
    # make a finite step agree with the Kalman filter's.
    common, own = r[:, None], y * n**0.5
    second = common - 5 / 16 * own
    pull = common - own / 2 - times_s(common - 3 / 8 * own - times_s(second))
    weights = hold(observation.weigh(pull))

    deviations = centre(particles)[1]
    expected = matmul(deviations, matmul(y.T, r)) / n**0.5
    radius = spread(deviations) + 2 * jnp.abs(expected)

    def step(field: Field) -> tuple[Array, Array]:
        move, derivative = jax.linearize(lambda x: field(x, weights), particles)
        move, first = _cap(gain, move, radius)
        move, again = _cap(gain, move + _wong_zakai(derivative, move), radius)
        return particles + move, jnp.sum(first | again, dtype=jnp.int32)

    return gain._steer(observation.h, particles, weights, step)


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

    def body(carry: Any) -> Any:
        start, remaining, capped, steps = carry
        radius = spread(centre(start)[1])

        def stage(state: Any, first: Array) -> Any:
            x, total, length, _ = state
            velocity = gain._flow(observation, x)
            rate = _rate(gain, observation, x, velocity)
            longest = STIFF / jnp.maximum(rate, STIFF)
            length = jnp.where(first, jnp.where(longest < remaining, longest, remaining), length)
            total = total + velocity
            common, own = centre(total * jnp.where(first, length, length / 2))
            own, over = _cap(gain, own, radius)
            return (start + (common[:, None] + own), total, length, over), None

        state = start, jnp.zeros_like(start), remaining, jnp.zeros(start.shape[1], bool)
        (x, _, length, over), _ = lax.scan(stage, state, jnp.array([True, False]))
        return (x, remaining - length, capped + jnp.sum(over, dtype=jnp.int32), steps + 1), True

    particles, remaining, capped, steps = while_loop(
        lambda carry: (carry[1] > 0) & (carry[3] < limits.PSEUDO_STEPS),
        body,
        (particles, active.astype(particles.dtype), jnp.int32(0), jnp.int32(0)),
    )
    return jnp.where(steps < limits.PSEUDO_STEPS, particles, jnp.nan), capped, steps


def _rate(gain: AbstractGain, observation: Observation, x: Array, velocity: Array) -> Array:
    """How fast the flow changes, in units of 1/λ."""
    values, rates = jax.jvp(observation.values, (x,), (velocity,))
    informing = stiffness(gain, observation.whiten(centre(values)[1]) / x.shape[1] ** 0.5)
    deforming = jnp.max(spread(centre(velocity)[1]) * safe_inverse(spread(centre(x)[1])))
    # A fixed bandwidth keeps pulling on an ensemble that has no spread left.
    residuals = observation.whiten(observation.y[:, None] - values)
    closing = norm(observation.whiten(rates)) / jnp.sqrt(jnp.sum(residuals**2) + 0.01 * x.shape[1])
    return jnp.maximum(informing, jnp.maximum(deforming, closing / 2))
