"""Estimating every row's state from the whole record."""

import jax
from jax import lax
from jaxtyping import Array

from .._data.rows import Entry, Record, entries
from .._filters.base import AbstractFilter
from .._filters.kalman import AbstractKalmanFilter
from .._model.model import Model
from .._results.estimate import Diagnostics, Estimate, Keep, Report
from .._results.reporting import describe
from .._results.state import FilterState
from .._results.verdict import conclude, revised
from .._rows.beliefs import Belief, Ensemble, GaussianBelief, WeightedEnsemble, settled
from .._rows.expectation import sigma_points
from .._rows.row import Row
from .._smoothers import backward_sampling, ensemble, gaussian
from .._tracing.compiling import compiled
from .._types import Inputs, Numbers, Seed, Times
from .._xla.pullback import KEEP_RESULTS
from .run import drive, scan


def smooth(
    filter: AbstractFilter,
    model: Model,
    ts: Times,
    ys: Numbers,
    *,
    key: Seed | None = None,
    inputs: Inputs = None,
    t0: Times | None = None,
    keep_particles: bool = False,
    throw: bool = True,
    state: FilterState | None = None,
    keep_cov: bool = True,
    progress: bool | None = None,
) -> Estimate:
    """As `run`, but `mean`, `cov`, `particles` and `diagnostics.spread` are given all of `ys`.

    The likelihood, the other diagnostics and `state` are those of the filter's forward pass.
    """
    keep = Keep(bool(keep_particles), bool(keep_cov))
    return drive(
        _smoothed, filter, model, ts, ys, key, inputs, t0, keep, bool(throw), state, progress
    )


def _step_back(filter: AbstractFilter, filtered: Belief, smoothed: Belief, row: Row) -> Belief:
    if isinstance(filtered, GaussianBelief) and isinstance(smoothed, GaussianBelief):
        own = isinstance(filter, AbstractKalmanFilter) and filter.transform(row.model)
        return gaussian.step_back(filtered, smoothed, row, own or sigma_points(row.model))
    # The same random numbers give the forecast that the filter made.
    forecast = filter.predict(filtered, row)
    if isinstance(smoothed, WeightedEnsemble):
        return backward_sampling.step_back(forecast, smoothed, row)
    assert isinstance(filtered, Ensemble) and isinstance(smoothed, Ensemble)
    return ensemble.step_back(filtered, forecast, smoothed, row)


@compiled
def _smoothed(
    filter: AbstractFilter, model: Model, record: Record, origin: Array | FilterState, keep: Keep
) -> Estimate:
    small = Keep(particles=False, cov=False)
    last, (states, reports) = scan(filter, model, record, origin, lambda s, r: (s, small.of(r)))

    def back(
        smoothed: Belief, one: tuple[FilterState, Entry, Diagnostics]
    ) -> tuple[Belief, Report]:
        before, entry, diagnostics = one
        row = before.next_row(model, entry, record.pieces)
        earlier = settled(model, _step_back(filter, before.belief, smoothed, row))
        return earlier, keep.of(describe(model, smoothed, diagnostics))

    back = jax.checkpoint(back, prevent_cse=False, policy=KEEP_RESULTS)
    rows = states, entries(record.rows), reports.diagnostics
    smoothed = lax.scan(back, last.belief, rows, reverse=True)[1]
    return revised(conclude(model, record, last, reports, filter.needs), smoothed)
