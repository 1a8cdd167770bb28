"""L-BFGS with a line search, for a loss that draws no random numbers."""

import numpy as np
import scipy

from .coordinate_search import escape, sweep
from .history import History
from .landscape import Point

_MOST_STEPS = 500

# L-BFGS can stall for a few iterations while it learns a narrow valley.
_STALL = 8

# A logarithm that leaps further than this lands on a plateau, or in runs that are very slow.
_LEAP = 8.0


def minimise(history: History) -> bool:
    """Whether it ended of its own accord, with nothing to gain from a fresh start or a walk."""
    sweep(history)
    while len(history.losses) < _MOST_STEPS:
        before = history.best
        if not np.isfinite(history.landscape.slope(before.point)[1]).all():
            history.add_step(before.loss)
            history.skipped += 1
            history.bad_gradients += 1
            return False
        _iterate(history)
        escape(history)
        if not history.beats(history.best, before):
            return True
    return False


def _iterate(history: History) -> None:
    landscape, paces = history.landscape, history.landscape.paces
    trail = [history.best.loss]

    def loss_and_gradient(x: Point) -> tuple[float, Point]:
        best, point = history.best, x * paces
        if np.abs(point - best.point)[paces == 1].max(initial=0) <= _LEAP:
            found, gradient, _ = landscape.slope(point)
            if not found.failures and np.isfinite(gradient).all():
                history.offer(found)
                return found.loss, gradient * paces
        # The line search backs away from a high value, but gives up at an infinite one.
        return trail[-1] + max(abs(trail[-1]), history.negligible(best)), 0 * x

    def stop_if_done(_: Point) -> None:
        trail.append(history.best.loss)
        least = max(history.negligible(history.best) / 100, history.rounding(history.best))
        stalled = len(trail) > _STALL and trail[-1 - _STALL] - trail[-1] < least
        if stalled or len(history.losses) >= _MOST_STEPS:
            raise StopIteration

    scipy.optimize.minimize(
        loss_and_gradient,
        history.best.point / paces,
        jac=True,
        method="L-BFGS-B",
        callback=stop_if_done,
        options={"ftol": np.finfo(history.best.each.dtype).eps, "gtol": 0, "maxcor": 30},
    )


def is_smooth_minimum(history: History) -> bool:
    """A line search also stops at a kink, at a wall of failed runs, and on a gradient of noise."""
    landscape, best = history.landscape, history.best
    gradient = landscape.slope(best.point)[1] * landscape.paces
    steepness, length = float(np.hypot.reduce(np.abs(gradient))), 0.1
    allowed = 50 * history.negligible(best)
    if steepness * length <= allowed:
        return True
    ahead = landscape.score(best.point - length * landscape.paces * gradient / steepness)
    # The gain at the bottom of the parabola through the slope and the loss ahead.
    bend = ahead.loss - best.loss + steepness * length
    return not ahead.failures and steepness * length * steepness * length <= 4 * bend * allowed
