"""From a belief to one row of the estimate."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._model.freezing import replaced
from .._model.linearity import has_linear_sensor
from .._model.model import Model, constrained, general_sensor
from .._numerics import angles
from .._numerics.linalg import matmul, norm, safe_inverse
from .._rows.beliefs import (
    Belief,
    Ensemble,
    KalmanBelief,
    Normal,
    Update,
    effective_size,
    moments,
    weights_of,
)
from .._rows.gating import Screen
from .._rows.innovation import Innovation
from .estimate import Diagnostics, Report

TAME = 3.0
"""Where the model allows for outliers, one counts as at most this many standard deviations."""


def readings(innovation: Innovation) -> dict[str, Float[Array, " m"]]:
    """The diagnostics that are in the units of `ys`."""
    observation = innovation.observation
    residual = (observation.y - innovation.mean) * observation.duration
    return {
        "innovation": jnp.where(observation.present, residual, jnp.nan),
        "innovation_sd": jnp.where(
            innovation.unknown, jnp.inf, innovation.sd * observation.duration
        ),
        "predicted": angles.wrap(innovation.mean, observation.angles) * observation.duration,
    }


def describe(model: Model, belief: Belief, diagnostics: Diagnostics) -> Report:
    """With the belief's own `spread` in the diagnostics."""
    mean, factor = moments(belief)
    cov = matmul(factor, factor.T)
    # A variance that underflows must take its covariances with it, or the matrix is indefinite.
    precision = np.finfo(cov.dtype)
    vanished = jnp.diagonal(cov) < float(precision.tiny / precision.eps)
    cov = jnp.where(vanished[:, None] | vanished[None], 0, cov)
    cov, spread = (cov + cov.T) / 2, norm(factor, 1)
    if isinstance(belief, KalmanBelief) and belief.diffuse is not None:
        diffuse = lax.stop_gradient(belief.diffuse)
        unit = diffuse * safe_inverse(norm(diffuse, 1))[:, None]
        overlap = matmul(unit, unit.T)
        cov = jnp.where(jnp.abs(overlap) > float(precision.eps) ** 0.5, overlap * jnp.inf, cov)
        spread = jnp.where(jnp.diagonal(overlap) > 0, jnp.inf, spread)
    mean = angles.wrap(constrained(model, mean), model.angles)
    found = Report(mean, cov, replaced(diagnostics, spread=spread))
    if isinstance(belief, Normal):
        return found
    particles = angles.wrap(belief.particles, model.angles).T
    return found._replace(particles=particles, weights=weights_of(belief))


def report(
    model: Model, update: Update, innovation: Innovation, substeps: Int[Array, ""] | int
) -> Report:
    belief, present, shown = update.belief, innovation.observation.present, readings(innovation)
    if (scores := innovation.scores) is not None:
        nis = jnp.sum(jnp.minimum(scores**2, TAME**2))
        unknown = present & jnp.isnan(shown["predicted"])
        shown["innovation"] = jnp.where(unknown, scores, shown["innovation"])
        shown["innovation_sd"] = jnp.where(unknown, 1, shown["innovation_sd"])
    elif general_sensor(model) is not None:
        squares = jnp.minimum((shown["innovation"] / shown["innovation_sd"]) ** 2, TAME**2)
        nis = jnp.sum(jnp.where(present, squares, 0))
    else:
        nis = innovation.nis()
    if isinstance(belief, Normal):
        ess = jnp.asarray(np.inf, model.dtype)
    elif isinstance(belief, Ensemble):
        ess = jnp.asarray(belief.particles.shape[1], model.dtype)
    else:
        ess = effective_size(belief.log_weights)
    diagnostics = Diagnostics(
        **shown,
        nis=nis,
        log_likelihood=jnp.where(present.any(), update.log_likelihood, 0),
        spread=jnp.zeros(model.dim, model.dtype),
        ess=ess,
        capped=jnp.asarray(update.capped, jnp.int32),
        pseudo_steps=jnp.asarray(update.pseudo_steps, jnp.int32),
        substeps=jnp.asarray(substeps, jnp.int32),
    )
    if (terms := innovation.terms) is None:
        # Only a linear sensor's spread tells of the state's, which is what gets rounded.
        terms = norm(innovation.factor, 1) * has_linear_sensor(model)
    terms *= innovation.observation.duration
    return describe(model, belief, diagnostics)._replace(terms=terms)


def marked(report: Report, found: Screen) -> Report:
    """A reading that was set aside is shown as it was, and counts by the tail beyond the gate."""
    before = report.diagnostics
    diagnostics = replaced(
        before,
        **readings(found.innovation),
        nis=before.nis + jnp.sum(jnp.where(found.aside, jnp.minimum(found.gate, TAME) ** 2, 0)),
        log_likelihood=before.log_likelihood + jnp.sum(found.log_tails()),
        gated=found.aside,
    )
    return report._replace(diagnostics=diagnostics)
