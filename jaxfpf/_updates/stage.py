"""One stage of the mixture update: kernels take a Kalman step, and their weights are evened out."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.factoring import factorise
from .._numerics.linalg import matmul, safe_inverse, safe_sqrt, solve_lower
from .._numerics.moments import centre, silverman
from .._rows.likelihood import AbstractLikelihood
from .._xla.fusion import hold, total
from .._xla.skipping import only_if
from .bandwidth import bandwidth, gaussianity
from .regression import Regression, Signal, regress
from .rules import Constant, Rules
from .tempering import tempered
from .transport import places


class Terms(NamedTuple):
    """At each particle, the log-likelihood is Σ remainder − |residuals|²/2, and a constant."""

    residuals: Float[Array, "m N"]
    remainder: Float[Array, "m N"] | None = None
    exact: Float[Array, "m N"] | None = None
    """In place of both, where there is no Gaussian part."""

    @staticmethod
    def of(likelihood: AbstractLikelihood, particles: Float[Array, "d N"]) -> "Terms":
        residuals, logs = likelihood.residuals(particles), likelihood.log_remainder(particles)
        return Terms(residuals, exact=logs) if likelihood.weights_only else Terms(residuals, logs)

    def tapered(self, taper: Float[Array, " m"] | None) -> "Terms":
        """With each sensor's likelihood raised to the power of its taper."""
        if taper is None:
            return self

        def scaled(logs: Array | None) -> Array | None:
            return None if logs is None else jnp.where(taper[:, None] > 0, logs, 0) * taper[:, None]

        return Terms(
            self.residuals * safe_sqrt(taper)[:, None], scaled(self.remainder), scaled(self.exact)
        )


class Stage(NamedTuple):
    """All that a stage knows beside the particles and the likelihood."""

    rules: Rules
    equalise: Callable[[Array, Array, Array, Array], Array]
    """(values, weights, places, rank) → values of equal weight."""
    least: Float[Array, ""] | None
    """The least ε, or None for the default."""
    hedge: bool
    alone: bool
    """True for one state that is updated apart from the others that its sensors read."""
    linear: bool
    """True if the model as written is linear and Gaussian."""
    persistence: Constant | None
    """For a curved sensor: 1 if the dynamics keep the ensemble's errors, 0 if noise renews it."""
    last: Bool[Array, ""]
    """True if it must take in all that it is offered."""


class Kernels(NamedTuple):
    """The posterior Σ weightsᵢ N(mean + centresᵢ, root · rootᵀ), in whitened coordinates."""

    weights: Float[Array, " N"]
    mean: Float[Array, " e"]
    centres: Float[Array, "e N"]
    root: Float[Array, "e e"]
    offsets: Float[Array, "e N"]
    """Where each particle lies within its own kernel."""


def take_in(
    x: Float[Array, "d N"],
    terms: Terms,
    offered: Float[Array, ""],
    noise: Float[Array, "d N"],
    stage: Stage,
) -> tuple[Float[Array, "d N"], Float[Array, ""], Float[Array, ""]]:
    """The particles after a power of the likelihood, up to `offered`; that power; and the logarithm
    of the mean weight, if weights alone did it."""
    rules, fit, n = stage.rules, regress(x, terms.residuals), x.shape[1]
    power, logs, log_mass = offered, 0 * offered, 0 * offered
    inflation = 1 + _error_inflation(fit, stage)
    if terms.exact is not None:
        logs, power = tempered(jnp.sum(terms.exact, 0), offered, whole=stage.last)
        log_mass = jax.nn.logsumexp(logs) - math.log(n)
        logs = jnp.where(log_mass > -jnp.inf, logs, 0)
    elif stage.persistence is not None:
        excess = offered * jnp.sum(fit.rest**2) / (rules.stage_error * inflation)
        power = jnp.where(stage.last, offered, offered / jnp.maximum(excess, 1))

    # What the regression leaves unexplained acts as noise, so stages share it out like the noise.
    rest = safe_sqrt(inflation * power * (1 if stage.alone else safe_inverse(offered))) * fit.rest
    factor = jnp.concatenate([fit.slopes * safe_sqrt(power), rest], 1)
    signal = Signal.of(fit.bias * safe_sqrt(power), factor)
    eps = _bandwidth(fit, signal, terms, stage)
    if terms.remainder is not None:
        # It counts in the measure that a kernel's posterior stays near its particle.
        near = (1 - eps) / (1 + eps * safe_sqrt(jnp.sum(matmul(factor, factor.T) ** 2)))
        logs = _bounded(terms.remainder, rules.remainder * power * near)

    kernels = _kalman_step(fit, factor, signal, power, eps, logs)
    residuals = None if stage.persistence is None else rules.residual_distance / inflation
    z = _equal_particles(kernels, places(fit, residuals, rules), fit.rank, eps, noise, stage)
    return x + matmul(fit.root, z - fit.z), power, log_mass


def _error_inflation(fit: Regression, stage: Stage) -> Constant:
    """How many more times the kernels count what the regression leaves unexplained.

    With fewer readings than dimensions, a sharp, curved sensor leaves a thin shell that few
    particles hit. If the dynamics persist, nothing brings back a part of it that is dropped.
    """
    if stage.persistence is None:
        return 0.0
    curved, shell = jnp.sum(fit.rest**2), jnp.clip(fit.rank - len(fit.bias), 0, 1)
    size = stage.rules.error_inflation * min(100 / fit.z.shape[1], 1)
    return size * shell * stage.persistence * curved / (curved + 1)


def _bandwidth(fit: Regression, signal: Signal, terms: Terms, stage: Stage) -> Float[Array, ""]:
    rules, hedged = stage.rules, terms.exact is None and stage.hedge and not stage.alone
    usual = rules.least_local_bandwidth if stage.alone else rules.least_bandwidth
    least = usual * silverman(fit.rank, fit.z.shape[1]) if stage.least is None else stage.least
    gaussian = gaussianity(fit, signal, terms.remainder, stage.linear, rules) if hedged else 0.0
    share = rules.effective_share
    if stage.persistence is not None:
        share = share + (rules.persistent_share - share) * stage.persistence
    return bandwidth(fit, signal, least, gaussian, share, rules.crowding)


def _bounded(remainder: Float[Array, "m N"], power: Float[Array, ""]) -> Float[Array, " N"]:
    """What the rest of a kernel sees is unknown, and counts as 1, so no reading can rule it out."""
    floor = jnp.log1p(-jnp.minimum(power, 1 - 1e-6))
    return jnp.sum(jnp.maximum(power * jnp.maximum(remainder, -1e6), floor), 0)


def _kalman_step(
    fit: Regression,
    factor: Float[Array, "m k"],
    signal: Signal,
    power: Float[Array, ""],
    eps: Float[Array, ""],
    logs: Float[Array, "*N"],
) -> Kernels:
    """Kernels of covariance ε Cov(z, Y) lie about √(1 − ε)(zᵢ, Yᵢ). With V = Cov(Y), C = Cov(z, Y),
    A = I + εV and rᵢ = b + √(1 − ε) Yᵢ, the posterior is the mixture with

        wᵢ ∝ exp(logsᵢ − rᵢᵀA⁻¹rᵢ/2)      mᵢ = √(1 − ε) zᵢ − εCA⁻¹rᵢ      S = ε(I − εCA⁻¹Cᵀ)
    """
    # The square-root form keeps S beside a vague prior.
    (m, e), z = fit.slopes.shape, fit.z
    stacked = jnp.sqrt(eps) * jnp.concatenate(
        [factor, jnp.pad(jnp.diag(fit.alive), [(0, 0), (0, fit.rest.shape[1])])]
    )
    lower = factorise(jnp.concatenate([stacked, jnp.eye(m + e, m, dtype=z.dtype)], 1), 0.0)[0]
    gain, root = lower[m:, :m], lower[m:, m:]
    scores = solve_lower(
        lower[:m, :m], jnp.column_stack([fit.bias, fit.scatter]) * safe_sqrt(power)
    )
    common, own, shrink = scores[:, 0], hold(scores[:, 1:]), safe_sqrt(1 - eps)

    # Without the |common|² that all share, which would swamp the rest after an outlier.
    weights = jax.nn.softmax(logs - shrink * jnp.sum(own * (common[:, None] + shrink / 2 * own), 0))
    pull = hold(matmul(gain, own))
    mean, centres = centre(shrink * (z - pull), weights)
    # A particle's offset contracts as in a square-root Kalman filter.
    g = jnp.minimum(signal.typical, 1 - 1e-6)
    offsets = (1 - shrink) * (z - pull / (1 + jnp.sqrt((1 - g) / (1 - g + eps * g))))
    return Kernels(weights, mean - matmul(gain, common), centres, root, offsets)


def _equal_particles(
    kernels: Kernels,
    where: Float[Array, "k N"],
    rank: Float[Array, ""],
    eps: Float[Array, ""],
    noise: Float[Array, "d N"],
    stage: Stage,
) -> Float[Array, "e N"]:
    """Each keeps its offset, or draws a new one in the measure that it will have copies."""
    weights, n = kernels.weights, len(kernels.weights)
    uneven = hold(total((weights - 1 / n) ** 2))  # 1/ESS − 1/N
    log_share = -jnp.log1p(n * uneven)  # of ESS/N
    # Noise drawn for one state alone would tear it from its neighbours.
    fresh = 0 if stage.alone else stage.rules.fresh_noise
    values = kernels.centres + jnp.exp(fresh * log_share / 2) * kernels.offsets

    # Weights that are nearly even are left to the match of the moments, and set in smoothly.
    share = jnp.clip(n * uneven / stage.rules.even - 1, 0, 1)

    def equalised() -> Array:
        return stage.equalise(values, 1 / n + share * (weights - 1 / n), where, rank)

    moved = only_if(share > 0, equalised, values)
    if not stage.alone:
        drawn = -jnp.expm1(fresh * log_share)
        # √drawn, but with derivatives at 0.
        moved += drawn / jnp.sqrt(drawn + 1e-6) * matmul(kernels.root, noise[: len(moved)])
    enlarged = weights * (1 + stage.rules.sampling_error * eps * uneven)
    target = jnp.concatenate([kernels.centres * jnp.sqrt(enlarged + 1e-18)[None], kernels.root], 1)
    missed, moved = centre(moved)
    mean = kernels.mean
    if stage.persistence is not None:
        # Shifting all particles to the weighted mean would pull sharp modes off their places.
        mean += (1 - stage.rules.curved_shift) * missed
    return mean[:, None] + moved + stage.rules.moment_match * (_matched(moved, target) - moved)


def _matched(deviations: Float[Array, "e N"], target: Float[Array, "e k"]) -> Float[Array, "e N"]:
    """The deviations, mapped linearly to the covariance target · targetᵀ."""
    n = deviations.shape[1]
    both = jnp.stack([target, jnp.pad(deviations, [(0, 0), (0, target.shape[1] - n)])])
    roots, bases = lax.map(lambda a: factorise(a, 30 * float(np.finfo(a.dtype).eps)), both)
    return matmul(roots[0] * n**0.5, bases[1, :, :n])
