"""One update of an ensemble: kernels take a Kalman step, and their weights are evened out."""

import functools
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
from .._rows.likelihood import Terms
from .._xla.fusion import hold, total
from .._xla.skipping import only_if
from .joint import Joint, regress
from .signal import Signal, bandwidth
from .tempering import tempered

# The least ε, in units of Silverman's. A lone state sees only a shadow of its sensors' cause.
_FLOOR, _LOCAL_FLOOR = 0.01, 1.5
_CROWDED = 1.6
_FRESH = 4.0
_DOUBT = 30.0
# In variances of the noise: the most that a stage's regression, or a kernel's, leaves unexplained.
_STAGE_CURVE, _KERNEL_CURVE = 8.0, 4.0
# The same for what a shift of the whole ensemble may cost.
_SHIFT_CURVE = 0.03


class Recipe(NamedTuple):
    """What sets one filter's update apart from another's."""

    equalise: Callable[[Array, Array, Joint], Array]
    """(values, weights, ensemble) → values of equal weight."""
    least: Float[Array, ""] | None = None
    """The least ε, or None for the default."""
    hedge: bool = True
    memory: Float[Array, ""] | float = 0.0
    """Near 1 if the next forecast will be much like this ensemble, and 0 if noise renews it."""
    partial: bool = False
    """True if the sensors also read states that are not in this ensemble."""
    linear: bool = False
    """True if the model as written is linear and Gaussian, so that a shape is likely chance."""
    last: Bool[Array, ""] | bool = False
    """True if this stage must take in all of its share."""


def update(
    x: Float[Array, "d N"],
    terms: Terms,
    most: Float[Array, ""],
    noise: Float[Array, "d N"],
    recipe: Recipe,
) -> tuple[Float[Array, "d N"], Float[Array, ""], Float[Array, ""]]:
    """Take in a power of the likelihood, up to `most`. Returns the particles, that power, and the
    logarithm of the mean weight if weights alone did it.

    Kernels of covariance ε Cov(z, Y) lie about √(1 − ε)(zᵢ, Yᵢ). With V = Cov(Y), C = Cov(z, Y),
    A = I + εV and rᵢ = b + √(1 − ε) Yᵢ, the posterior is the mixture with

        wᵢ ∝ exp(−rᵢᵀA⁻¹rᵢ/2)        mᵢ = √(1 − ε) zᵢ − εCA⁻¹rᵢ        S = ε(I − εCA⁻¹Cᵀ)

    The remainder of a likelihood that is not Gaussian multiplies the weights.
    """
    joint, zero = regress(x, terms.residuals), jnp.zeros_like(most)
    (m, e), z, doubt = joint.slopes.shape, joint.z, _doubt(joint, recipe)
    rough = None if terms.roughness is None else jnp.sum(terms.roughness)
    logs, share, log_mass = zero, most, zero
    if terms.exact is not None:
        logs, share = tempered(jnp.sum(terms.exact, 0), most, whole=recipe.last)
        log_mass = jax.nn.logsumexp(logs) - math.log(x.shape[1])
        logs = jnp.where(log_mass > -jnp.inf, logs, 0)
    elif rough is not None:
        excess = most * jnp.minimum(jnp.sum(joint.rest**2), rough) / (_STAGE_CURVE * (1 + doubt))
        share = jnp.where(recipe.last, most, most / jnp.maximum(excess, 1))
        joint = joint._replace(trust=1 / (1 + doubt))

    part = safe_sqrt(share)
    # What the regression leaves unexplained acts as noise, so stages share it out like the noise.
    rest = joint.rest * (part if recipe.partial else safe_sqrt(share * safe_inverse(most)))
    factor = jnp.concatenate([joint.slopes * part, rest * jnp.sqrt(1 + doubt)], 1)
    signal = Signal.of(joint.bias * part, factor)
    hedged = recipe.hedge and not recipe.partial and terms.exact is None
    normal = _normality(joint, signal, recipe.linear) if hedged else zero
    eps = bandwidth(signal, _least(joint, recipe, normal, rough), z.shape[1])
    if terms.remainder is not None:
        logs = _under_kernels(terms.remainder, factor, share, eps)

    # The square-root form of the kernels' Kalman step, which keeps S beside a vague prior.
    states = jnp.pad(jnp.diag(joint.alive), [(0, 0), (0, m)])
    stacked = jnp.sqrt(eps) * jnp.concatenate([factor, states])
    lower = factorise(jnp.concatenate([stacked, jnp.eye(m + e, m, dtype=x.dtype)], 1), 0.0)[0]
    gain, kernel = lower[m:, :m], lower[m:, m:]
    scores = solve_lower(lower[:m, :m], jnp.column_stack([joint.bias, joint.scatter]) * part)
    common, own, shrink = scores[:, 0], hold(scores[:, 1:]), safe_sqrt(1 - eps)

    # Without the |common|² that all share, which would swamp the rest after an outlier.
    weights = jax.nn.softmax(logs - shrink * jnp.sum(own * (common[:, None] + shrink / 2 * own), 0))
    pull = hold(matmul(gain, own))
    mean, centres = centre(shrink * (z - pull), weights)
    uneven = _unevenness(weights)

    # Each particle keeps its place within its kernel, or draws a new one if it will have copies.
    # Noise drawn for one state alone would tear it from its neighbours.
    kept = 1 if recipe.partial else (1 + uneven) ** (-_FRESH / 2)
    g = jnp.minimum(signal.typical, 1 - 1e-6)
    place = z - pull / (1 + jnp.sqrt((1 - g) / (1 - g + eps * g)))
    moved = centres + (1 - shrink) * kept * place
    equalise = functools.partial(recipe.equalise, moved, weights, joint)
    moved = only_if(eps < 1, equalise, moved) if recipe.linear else equalise()
    if not recipe.partial:
        moved += _soft_root(_freshness(uneven)) * matmul(kernel, noise[:e])

    target = jnp.concatenate([_weighted(centres, weights, uneven), kernel], 1)
    firm = 1 + 0 * eps if recipe.partial else jnp.maximum(normal, eps)
    if rough is not None:
        # Shifting all particles to the weighted mean would pull sharp modes off their places.
        missed = jnp.mean(moved, 1)
        mean += missed * (1 - 1 / (1 + rough * jnp.sum(missed**2) / _SHIFT_CURVE))
    settled = (mean - matmul(gain, common))[:, None] + _match(moved, target, joint, firm)
    return x + matmul(joint.root, settled - z), share, log_mass


def _under_kernels(
    remainder: Float[Array, "m N"],
    factor: Float[Array, "m k"],
    share: Float[Array, ""],
    eps: Float[Array, ""],
) -> Float[Array, " N"]:
    """The remainder's logarithm for each kernel, from its value at the kernel's particle.

    That value counts in the measure that the kernel's posterior stays near the particle. What the
    rest of the kernel sees is unknown, and counts as 1, so no one reading can rule a kernel out.
    """
    power = share * (1 - eps) / (1 + eps * safe_sqrt(jnp.sum(matmul(factor, factor.T) ** 2)))
    floor = jnp.log1p(-jnp.minimum(power, 1 - 1e-6))
    return jnp.sum(jnp.maximum(power * jnp.maximum(remainder, -1e6), floor), 0)


def _doubt(joint: Joint, recipe: Recipe) -> Float[Array, ""]:
    """How many more times the kernels count what the regression leaves unexplained.

    A sharp, curved sensor leaves slivers of posterior that few particles hit. If the dynamics
    remember, later rows meet the same error, and nothing brings back a mode once it is dropped.
    """
    curved = jnp.sum(joint.rest**2)
    # With as many readings as dimensions, the posterior has points and no slivers.
    free = jnp.clip(joint.rank - len(joint.bias), 0, 1)
    return free * _DOUBT * min(100 / joint.z.shape[1], 1) * recipe.memory * curved / (curved + 1)


def _least(
    joint: Joint, recipe: Recipe, normal: Float[Array, ""], rough: Float[Array, ""] | None
) -> Float[Array, ""]:
    """The least ε: a share of Silverman's, and more where weights have little to offer."""
    n, least = joint.z.shape[1], recipe.least
    if least is None:
        least = (_LOCAL_FLOOR if recipe.partial else _FLOOR) * silverman(joint.rank, n)
        if rough is not None:
            least = least / (1 + least * rough / _KERNEL_CURVE)
    # With nearly as many dimensions as particles, every ensemble is a simplex and has no shape.
    least = jnp.minimum(jnp.maximum(least, (_CROWDED * joint.rank / (n - 1)) ** 2), 1)
    return hold(least + (1 - least) * normal)


def _normality(joint: Joint, signal: Signal, linear: bool) -> Float[Array, ""]:
    """Near 1 if the sensor is linear and the ensemble's skewness and kurtosis are a Gaussian's.

    Then the Kalman update is exact, and weights could only add sampling error.
    """
    z, rank = joint.z, jnp.maximum(joint.rank, 1)
    n, radii = z.shape[1], jnp.sum(z * z, 0, keepdims=True)
    moments = total(jnp.concatenate([z, radii]) * radii) / n
    skewness = jnp.sum(moments[:-1] ** 2) / (2 * (rank + 2))
    usual = rank * (rank + 2) * (n - 1) / (n + 1)
    kurtosis = (usual * jnp.log(moments[-1] / usual + 1e-9)) ** 2 / (8 * rank * (rank + 2))
    if linear:
        # One far draw in thousands of rows must not pass for a shape.
        kurtosis = jnp.where(moments[-1] < usual, kurtosis, 0)
    # For a Gaussian sample, N times their sum is χ² with rank + 1 degrees of freedom.
    evidence = n * (skewness + kurtosis) / (rank + 1 + 2 * jnp.sqrt(2 * (rank + 1)))
    evidence += 0.2 * n * jnp.sum(joint.rest**2) * safe_inverse(signal.gains)
    evidence = jnp.maximum(evidence - 3, 0) if linear else evidence
    return hold(1 / (1 + jnp.minimum(evidence, 1e3) ** 4))


def _unevenness(weights: Float[Array, " N"]) -> Float[Array, ""]:
    """N/ESS − 1."""
    return hold(total((weights - 1 / len(weights)) ** 2) * len(weights))


def _freshness(uneven: Float[Array, ""]) -> Float[Array, ""]:
    """The share of a kernel's variance that is drawn anew: 1 − (ESS/N)⁴."""
    return -jnp.expm1(-_FRESH * jnp.log1p(uneven))


def _soft_root(x: Float[Array, ""]) -> Float[Array, ""]:
    """√x, but with derivatives at 0."""
    return x / jnp.sqrt(x + 1e-6)


def _weighted(
    centres: Float[Array, "e N"], weights: Float[Array, " N"], uneven: Float[Array, ""]
) -> Float[Array, "e N"]:
    """A factor of the weighted covariance, enlarged for the weights' sampling error."""
    return centres * jnp.sqrt(weights * (1 + 2 * uneven / len(weights)) + 1e-18)[None]


def _match(
    moved: Float[Array, "e N"], target: Float[Array, "e k"], joint: Joint, firm: Float[Array, ""]
) -> Float[Array, "e N"]:
    """Deviations that go from those of `moved` towards the covariance target · targetᵀ.

    An affine map bends a thin, curved ensemble off its sheet. So unless `firm` is 1, it is applied
    only in the measure that the mismatch exceeds sampling error.
    """
    moved, n = centre(moved)[1], moved.shape[1]
    width = max(n, target.shape[1])
    both = jnp.stack([jnp.pad(a, [(0, 0), (0, width - a.shape[1])]) for a in (target, moved)])
    cutoff = 30 * float(np.finfo(moved.dtype).eps)
    roots, bases = lax.map(lambda a: factorise(a, cutoff), both)
    wanted = matmul(joint.root, roots[0])
    missed = total((wanted - matmul(joint.root, roots[1]) / n**0.5) ** 2)
    mismatch = n * jnp.sum(missed * safe_inverse(total(wanted**2))) / jnp.maximum(joint.rank, 1)
    share = 1 - (1 - firm) / (1 + jnp.minimum(mismatch, 1e3) ** 2)
    return moved + share * (matmul(roots[0] * n**0.5, bases[1, :, :n]) - moved)
