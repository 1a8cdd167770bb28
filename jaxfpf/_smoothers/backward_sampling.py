"""Backward sampling, for weighted particles."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._arguments import limits
from .._model.model import has_gaussian_noise
from .._model.sde import SDE
from .._numerics import angles
from .._numerics.linalg import lower_root, matmul, norm, safe_inverse, solve_on_span
from .._numerics.moments import centre, silverman
from .._numerics.random import Purpose, Stream, threefry
from .._numerics.resampling import equal_but_differentiable, systematic
from .._rows.beliefs import Ensemble, Forecast, WeightedEnsemble, moments, particles_of
from .._rows.expectation import expected_values
from .._rows.row import Row
from .regression import rounding

_TILE = 2**18

# With this many particles to a value, a kernel would reach few others.
_COPIES = 16


def step_back(forecast: Forecast, smoothed: WeightedEnsemble, row: Row) -> WeightedEnsemble:
    """Each smoothed particle x′ draws its parent i with a chance ∝ wᵢ N(x′; mᵢ, DᵢQDᵢ).

    mᵢ is the parent's forecast without noise, Q the covariance that the noise adds, and Dᵢ its
    scale at that parent. Q gets 1/N of the forecast's covariance too, so it may be singular. An
    increment over a subdivided gap joins x′.

    Where the noise need not be Gaussian, mᵢ is the parent's own forecast, and Q shrinks as a
    kernel does. That tends to the exact choice as N grows, for counts and regimes too.
    """
    parents, ahead, on_circle = forecast.previous, forecast.belief, row.model.angles
    if not isinstance(parents, WeightedEnsemble) or not isinstance(ahead, WeightedEnsemble):
        raise TypeError("To be smoothed, a forecast with weights must name its `previous` belief.")
    (d, n), dtype = parents.particles.shape, parents.particles.dtype
    limits.require(n * n, limits.PAIRS, "particle pairs", "Smooth with fewer particles.")

    # The noise shows in how the forecast differs from a crossing with none, or with other draws.
    quiet = has_gaussian_noise(row.model)
    again = row if quiet else row._replace(stream=Stream.of(row.stream.key(Purpose.BACKWARD, 2)))
    crossed = again.cross(parents.particles, balanced=False, noisy=not quiet)
    other = Forecast(Ensemble(crossed.particles), history=crossed.history)
    centres, share = (other, 1.0) if quiet else (forecast, (silverman(d, n) / 2) ** 0.5)
    means, scales = particles_of(centres.belief), _scales(parents.particles, row, forecast.substeps)
    kicks = share * angles.wrap(ahead.particles - crossed.particles, on_circle) / scales
    gathered = angles.gather(ahead.particles, on_circle, jnp.exp(ahead.log_weights))
    factors = [kicks, moments(ahead._replace(particles=gathered)).root]
    offset, key = row.stream.uniform(Purpose.BACKWARD, dtype), row.stream.key(Purpose.BACKWARD, 1)
    followed = systematic(jnp.exp(smoothed.log_weights), offset)
    targets = smoothed.particles[:, followed]
    if m := row.gap.extra:
        observation = row.observation(means)
        values, others, calm = (
            observation.whiten(expected_values(each, observation) - observation.y[:, None])
            for each in (forecast, other, centres)
        )
        factors[0] = jnp.concatenate([kicks, share * (values - others)])
        factors[1] = jnp.pad(factors[1], [(0, m), (0, 0)])
        factors.append(n**0.5 * jnp.eye(d + m, m, -d, dtype=dtype))
        means, targets = jnp.concatenate([means, calm]), jnp.pad(targets, [(0, m), (0, 0)])
        scales = jnp.pad(scales, [(0, m), (0, 0)], constant_values=1)
    root = lower_root(jnp.concatenate(factors, 1) / n**0.5, rounding(means, 0.5))[0]
    whitener = solve_on_span(root, jnp.eye(len(root), dtype=dtype))
    heights = parents.log_weights - jnp.sum(jnp.log(scales), 0)

    @jax.checkpoint
    def choose(draw: tuple[Array, Array]) -> tuple[Array, Array]:
        target, uniform = draw
        scores = matmul(whitener, angles.wrap(target[:, None] - means, on_circle) / scales)
        chances = jax.nn.log_softmax(heights - jnp.sum(scores**2, 0) / 2)
        cumulative = jnp.cumsum(jnp.exp(lax.stop_gradient(chances)))
        parent = jnp.sum(cumulative < (1 - uniform) * cumulative[-1], dtype=jnp.int32)
        return parent, chances[parent]

    uniforms = jax.random.uniform(key, (n,), dtype)

    def by_pairs() -> tuple[Array, Array]:
        return lax.map(choose, (targets.T, uniforms), batch_size=max(1, min(n, _TILE // n)))

    if quiet or m:
        chosen, chances = by_pairs()
    else:
        few, *among_equals = _among_equals(means, parents.log_weights, targets, uniforms)
        chosen, chances = lax.cond(few, lambda: tuple(among_equals), by_pairs)
    log_weights = equal_but_differentiable(smoothed.log_weights[followed] + chances)
    return WeightedEnsemble(parents.particles[:, chosen], jax.nn.log_softmax(log_weights))


def _among_equals(
    forecasts: Float[Array, "d N"],
    log_weights: Float[Array, " N"],
    targets: Float[Array, "d N"],
    uniforms: Float[Array, " N"],
) -> tuple[Bool[Array, ""], Int[Array, " N"], Float[Array, " N"]]:
    """Whether the forecasts take few values; and for each target, a parent whose forecast equals
    it, with its log chance. That is the kernel's limit, and takes a sort in place of N² pairs."""
    labels, wanted = _labels(forecasts), _labels(targets)
    order = jnp.argsort(labels).astype(jnp.int32)
    labels, sums = labels[order], jnp.pad(jnp.cumsum(jnp.exp(log_weights[order])), (1, 0))
    first, end = (jnp.searchsorted(labels, wanted, side) for side in ("left", "right"))
    share = jnp.maximum(sums[end] - sums[first], jnp.finfo(sums.dtype).eps)
    place = jnp.searchsorted(sums, lax.stop_gradient(sums[first] + uniforms * share), "right")
    parents = order[jnp.clip(place - 1, first, end - 1)]
    few = _COPIES * jnp.sum(labels != jnp.roll(labels, 1)) <= len(labels)
    return few & jnp.all(end > first), parents, log_weights[parents] - jnp.log(share)


def _labels(states: Float[Array, "d N"]) -> UInt32[Array, " N"]:
    """A hash of each state."""
    whole = lax.stop_gradient(states).T[..., None]
    words = lax.bitcast_convert_type(whole, jnp.uint32).reshape(len(whole), -1)
    zero, places = jnp.uint32(0), lax.broadcasted_iota(jnp.uint32, words.shape, 1)
    return jnp.sum(threefry((zero, zero), words, places)[0], 1, dtype=jnp.uint32)


def _scales(particles: Float[Array, "d N"], row: Row, substeps: Array | int) -> Float[Array, "d N"]:
    """How much noise each component gets at each particle, over the ensemble's mean."""
    dynamics = row.model.dynamics
    if not (isinstance(dynamics, SDE) and callable(dynamics.diffusion)):
        return jnp.ones_like(particles)
    t, dt = row.t - row.dt, row.dt / jnp.maximum(substeps, 1)

    def at(x: Array) -> Array:
        k = dynamics.noise_size(t, x, row.u)
        units = jnp.eye(k + 1, k, dtype=x.dtype)
        moved = jax.vmap(lambda noise: dynamics.move(t, dt, x, row.u, noise))(units)
        return norm(moved[:-1] - moved[-1:], 0)

    sizes = jax.vmap(at, 1, 1)(particles)
    return 0.01 + sizes * safe_inverse(centre(sizes)[0])[:, None]
