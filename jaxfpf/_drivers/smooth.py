"""Estimating every row's state from later rows too."""

import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, UInt32

from .._arguments import arguments, limits
from .._data.rows import Entry, Record, entries
from .._filters.base import AbstractFilter, require_filter
from .._filters.kalman import AbstractKalmanFilter
from .._model.model import Model, constrained
from .._numerics import angles
from .._numerics.random import Purpose, Stream, key_words
from .._results.estimate import Estimate, Keep, Report
from .._results.reporting import describe
from .._results.state import FilterState
from .._results.verdict import conclude, revised
from .._rows.beliefs import Belief, Ensemble, WeightedEnsemble
from .._smoothers.backward_sampling import BackwardSampler
from .._smoothers.base import AbstractSmoother, Paths
from .._smoothers.ensemble import EnsembleSmoother
from .._smoothers.gaussian import GaussianSmoother
from .._smoothers.nearby import nearby
from .._tracing.compiling import compiled
from .._types import Inputs, Numbers, Seed, Times
from .._xla.one_kernel import one_kernel
from .._xla.pullback import KEEP_RESULTS
from .run import drive, first_state, scan

_PATHS_SALT = 3

# A row's filtered belief; its smoothed ones, given ever fewer later rows; and the paths there.
_Behind: TypeAlias = tuple[Belief, Belief, Paths | None]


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
    lag: int | None = None,
    draws: int | None = None,
) -> Estimate:
    """As `run`, but `mean`, `cov`, `particles` and `diagnostics.spread` are given all of `ys`.

    With `lag`, row k is given only the rows up to k + `lag`. With `draws`, `paths` holds that many
    joint draws of the whole path, (draws, T, d); the Kalman filters then need a `key` too.
    The likelihood, the other diagnostics and `state` are those of the filter's forward pass.
    """
    lag = None if lag is None else arguments.count(lag, "lag", least=0)
    draws = None if draws is None else arguments.count(draws, "draws")
    if lag is not None and draws is not None:
        raise ValueError("Paths are drawn given all of `ys`, so pass `lag` or `draws`, not both.")
    words = None
    if draws is not None and not require_filter(filter).random:
        if key is None:
            raise TypeError("`draws` needs a `key`: an integer, or one such as jax.random.key(0).")
        words, key = key_words(key, _PATHS_SALT), None
    program = functools.partial(_smoothed, lag=lag, draws=draws, words=words)
    keep = Keep(bool(keep_particles), bool(keep_cov))
    return drive(
        program, filter, model, ts, ys, key, inputs, t0, keep, bool(throw), state, progress
    )


def _smoother(
    filter: AbstractFilter, model: Model, record: Record, belief: Belief, stream: Stream
) -> AbstractSmoother:
    if isinstance(belief, WeightedEnsemble):
        return BackwardSampler(filter)
    if not isinstance(belief, Ensemble):
        return GaussianSmoother(isinstance(filter, AbstractKalmanFilter))
    (d, n), subdivided = belief.particles.shape, model.continuous and record.pieces != 1
    near = nearby(filter._locality(), d, record.rows.y.shape[1], subdivided, n)
    return EnsembleSmoother(filter, near, stream.key(Purpose.BACKWARD, 5))


@compiled
def _smoothed(
    filter: AbstractFilter,
    model: Model,
    record: Record,
    origin: Array | FilterState,
    keep: Keep,
    lag: int | None,
    draws: int | None,
    words: UInt32[Array, "2"] | None,
) -> Estimate:
    start, count = first_state(filter, model, record, origin), len(record.rows.t)
    size = (draws or 0) * count * model.dim * model.dtype.itemsize
    limits.require_memory(size, "paths", "Ask for fewer `draws`.")

    def stream_at(state: FilterState) -> Stream:
        return state.stream if words is None else Stream(words, state.rows_taken)

    smoother = _smoother(filter, model, record, start.belief, stream_at(start))

    def opened(state: FilterState) -> FilterState:
        return state.believing(smoother.opened(state.belief))

    small = Keep(particles=False, cov=False)
    last, (states, reports) = scan(
        filter, model, record, opened(start), lambda s, r: (s, small.of(r)), opened
    )
    whole = lag is None or lag >= count - 1
    width = 1 if whole else (lag or 0) + 1

    def back(
        behind: _Behind, one: tuple[FilterState, Entry, Report]
    ) -> tuple[_Behind, tuple[Report, Array | None]]:
        (filtered, window, paths), (state, entry, forward) = behind, one
        belief, shown = smoother.shown(filtered, jax.tree.map(lambda x: x[0], window), paths)
        before = smoother.recalled(state.belief)
        row = state.next_row(model, entry, record.pieces)
        link = smoother.link(before, filtered, row, forward.jump)
        if whole:
            window = jax.tree.map(
                lambda x: x[None], link.back(jax.tree.map(lambda x: x[0], window))
            )
        else:
            moved = lax.map(link.back, jax.tree.map(lambda x: x[1:], window))
            window = jax.tree.map(
                lambda x, new: jnp.concatenate([x, new[None]]), moved, smoother.latest(before)
            )
        if paths is not None and shown is not None:
            paths = link.draw(paths, stream_at(state).key(Purpose.BACKWARD, 3))
            shown = angles.wrap(constrained(model, shown), model.angles).T
        return (before, window, paths), (
            keep.of(describe(model, belief, forward.diagnostics)),
            shown,
        )

    end = smoother.recalled(last.belief)
    window = jax.tree.map(lambda x: jnp.broadcast_to(x, (width, *x.shape)), smoother.latest(end))
    key = stream_at(last).key(Purpose.BACKWARD, 4)
    behind = end, window, None if draws is None else smoother.ends(end, key, draws)
    back = jax.checkpoint(back, prevent_cse=False, policy=KEEP_RESULTS)
    rows = states, entries(record.rows), reports
    smoothed, paths = one_kernel(lambda: lax.scan(back, behind, rows, reverse=True)[1])
    last = last.believing(smoother.closed(last.belief))
    forward = conclude(model, record, last, reports, filter.needs)
    paths = None if paths is None else paths.swapaxes(0, 1)
    return revised(model, record, forward, smoothed, paths, not isinstance(end, WeightedEnsemble))
