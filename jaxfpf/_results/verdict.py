"""From the rows' reports to the estimate that the user gets, with its verdict."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arguments import limits
from .._data import faults
from .._data.audit import Needs, detached
from .._data.faults import Fault, Status
from .._data.precision import cancelled, collapsed, smoothed_away, with_unresolved_state
from .._data.probing import dynamics_answers
from .._data.rounding import Corrections, rounded_away
from .._data.rows import Entry, Record, entries, row_at
from .._model.freezing import is_reverse_only, replaced
from .._model.model import Model, general_sensor, weights_only
from .._model.prior import is_diffuse
from .._model.traced_sensor import TracedSensor
from .estimate import Estimate, Report
from .state import FilterState

_USUAL_STAGES = 3


def conclude(
    model: Model, record: Record, state: FilterState, reports: Report, needs: Needs
) -> Estimate:
    """The estimate for a record's rows, from their stacked reports and the state after them."""
    status, found = _verdict(*detached((model, record, reports, needs))), reports.diagnostics
    if record.unknown is not None:
        predicted, sd = faults.void_if(record.unknown, (found.predicted, found.innovation_sd))
        found = replaced(found, predicted=predicted, innovation_sd=sd)
    mean, cov, belief = faults.void_if(
        record.status.code != 0, (reports.mean, reports.cov, state.belief)
    )
    evidence = faults.void_if(status.code != 0, jnp.sum(found.log_likelihood))
    state = state.at(record.end).believing(belief)
    particles, weights = reports.particles, reports.weights
    code, row = map(jnp.asarray, status)
    return Estimate(record.rows.t, mean, cov, evidence, found, particles, weights, code, row, state)


def _verdict(model: Model, record: Record, reports: Report, needs: Needs) -> Status:
    found, status = reports.diagnostics, record.status
    finite = reports.finite(is_diffuse(model.prior)) & jnp.isfinite(found.log_likelihood)
    status = status.otherwise(Fault.TOO_STIFF, found.pseudo_steps >= limits.PSEUDO_STEPS)
    broken = jnp.argmax(~finite)
    first = ~finite & (jnp.arange(len(finite)) == broken)
    status = status.otherwise(Fault.STEPS_RAN_OUT, found.substeps < 0)
    if needs.derivatives:
        no_slope = first & jnp.any(
            jnp.isfinite(found.predicted) & jnp.isnan(found.innovation_sd), 1
        )
        start = jnp.where(broken > 0, reports.mean[broken - 1], model.prior.typical())
        in_dynamics = _lacks_slope(model, row_at(record.rows, broken), start)
        status = status.otherwise(Fault.DYNAMICS_SLOPE, no_slope & in_dynamics)
        status = status.otherwise(Fault.SENSOR_SLOPE, no_slope)
    if isinstance(model.sensor, TracedSensor):
        status = status.otherwise(Fault.UNEXPLAINED, first & (found.log_likelihood == -jnp.inf))
    status = status.otherwise(Fault.NOT_FINITE, ~finite)
    status = with_unresolved_state(status, model, record.rows, len(finite) - 1, reports.mean[-1])
    if reports.terms is not None and general_sensor(model) is None:
        sd = jnp.where(jnp.isnan(record.rows.y), jnp.inf, found.innovation_sd)
        status = status.otherwise(Fault.TOO_VAGUE, collapsed(reports.terms, sd))
    lost = jax.vmap(lambda row, x: cancelled(model, row, x))(entries(record.rows), reports.mean)
    status = status.otherwise(Fault.CANCELLATION, lost)
    corrections = Corrections(found.spread, found.innovation_sd)
    lost = rounded_away(model, record.rows, reports.mean, found.substeps, corrections)
    return status.otherwise(Fault.ROUNDED_AWAY, lost)


def _lacks_slope(model: Model, row: Entry, x: Array) -> Array:
    def total(x: Array) -> Array:
        return sum(
            (part.sum() for part in dynamics_answers(model, row.t - row.gap, x, row.u)), 0 * x[0]
        )

    if not is_reverse_only(model):
        value, slope = jax.jvp(total, (x,), (jnp.ones_like(x),))
    else:
        value, slope = jax.value_and_grad(total)(x)
    return jnp.isfinite(value) & ~jnp.isfinite(slope).all()


def warn_of_collapse(model: Model, estimate: Estimate) -> None:
    """Where weights alone take in the readings, each stage of a row halves the effective size."""
    if not weights_only(model):
        return
    stages = np.asarray(estimate.diagnostics.pseudo_steps)
    if stages.any() and (
        np.median(stages[stages > 0]) > _USUAL_STAGES or stages.max() >= limits.STAGES
    ):
        warnings.warn(
            f"The particles' weights collapse: rows took up to {stages.max()} stages of tempering, "
            "so the estimate and above all the log-likelihood may be far off. Weights alone serve "
            "this sensor, because its `log_prob` is joint or a component reads the state through "
            "several numbers. Give one term for each component, or use many more particles.",
            RuntimeWarning,
            stacklevel=5,
        )


def revised(
    model: Model,
    record: Record,
    forward: Estimate,
    reports: Report,
    paths: Array | None,
    may_lose: bool,
) -> Estimate:
    """With other beliefs in the rows, as after smoothing, which `may_lose` digits."""
    status = Status(forward.status, forward.failed_step)
    status = status.otherwise(Fault.NOT_FINITE, ~reports.finite(is_diffuse(model.prior)))
    spreads = forward.diagnostics.spread, reports.diagnostics.spread
    lost = smoothed_away(*detached((model, record.rows, *spreads, reports.mean)))
    code, row = status.otherwise(Fault.TOO_VAGUE, lost & may_lose)
    mean, cov, paths, evidence = faults.void_if(
        code != 0, (reports.mean, reports.cov, paths, forward.log_likelihood)
    )
    return replaced(
        forward,
        mean=mean,
        cov=cov,
        log_likelihood=evidence,
        diagnostics=replaced(forward.diagnostics, spread=reports.diagnostics.spread),
        particles=reports.particles,
        weights=reports.weights,
        paths=paths,
        status=code,
        failed_step=row,
    )


def only_row(whole: Estimate, number: Array) -> Estimate:
    """The estimate of a record of one row, which is row `number` of all that the filter took."""
    names = "ts", "mean", "cov", "diagnostics", "particles", "weights"
    row = {name: jax.tree.map(lambda leaf: leaf[0], getattr(whole, name)) for name in names}
    return replaced(whole, **row, failed_step=jnp.where(whole.ok, -1, number), state=None)
