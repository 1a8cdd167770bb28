"""Standard errors, from the curvature of the log-likelihood.

For a filter that draws nothing, the Hessian comes from differences of the gradient. For any other
it comes from differences of the likelihood itself, over a standard error or more. That spans its
roughness, and holds where a simulator's draws have no derivative.
"""

import warnings
from collections.abc import Callable
from contextlib import ExitStack

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .landscape import Landscape, Point
from .parameters import Free
from .survey import error_axes

_PASSES = 4

# A logarithm with a larger standard error than this belongs to a number that may as well be zero.
_FLAT = 5.0

Axes = Float[np.ndarray, "coordinates k"]
Marks = Bool[np.ndarray, " coordinates"]


def standard_errors(
    landscape: Landscape, point: Point, settings: Callable[[], ExitStack]
) -> dict[str, Array]:
    """√diag(J H⁻¹ Jᵀ), with H the information in the free coordinates and J the map from them."""
    if not landscape.objective.is_likelihood:
        raise ValueError(
            "`standard_errors` needs the likelihood as the loss: "
            "call `tune` with `ys`, and with neither `xs` nor `loss`."
        )
    with settings():
        columns = [_push(landscape, *map(landscape.free, (point, e))) for e in np.eye(len(point))]
        jacobian = np.stack([landscape.flat(column) for column in columns], 1)
        # The upper triangle of a covariance, and noise that stays zero, have nothing to estimate.
        known, unknown = _directions(landscape, point, np.count_nonzero(jacobian, axis=0) > 0)
        variances = np.sum((jacobian @ known) ** 2, 1)
        undefined = np.sum((jacobian @ unknown) ** 2, 1) > 0.1 * variances
        errors = landscape.free(np.where(undefined, np.nan, np.sqrt(variances)))
    if names := [name for name, each in errors.items() if np.isnan(each).any()]:
        _warn(
            f"The standard errors of {', '.join(names)} are NaN, since the likelihood has no clear "
            "maximum there. A variance may be at zero, the data may not tell two parameters apart, "
            "or the fit may not have converged."
        )
    return errors


def _directions(
    landscape: Landscape, point: Point, moving: Marks
) -> tuple[Float[np.ndarray, "coordinates known"], Float[np.ndarray, "coordinates unknown"]]:
    """Independent directions one standard error long, and those that have no steady curvature."""
    first_axes = _exact_axes if landscape.exact else _noisy_axes
    basis, curved, reach = first_axes(landscape, point, moving)
    flat = np.diag(landscape.paces)[:, moving & ~curved]
    if not curved.any():
        return basis, flat

    # Each pass measures along the last one's principal axes, where correlation costs no digits.
    for _ in range(_PASSES):
        runs = np.nan_to_num(_information(landscape, point, basis, reach), posinf=0, neginf=0)
        values, vectors = np.linalg.eigh(runs.mean(0))
        steady = (values > 0.5) & (values < 2)
        whiten = vectors / np.sqrt(np.maximum(values, 0.01))
        basis = basis @ whiten
        if steady.all():
            break

    known = basis[:, steady]
    if (gain := np.sum(_slopes(landscape, point, known, reach) ** 2) / 2) > 0.5:
        _warn(
            f"The log-likelihood can still rise by about {gain:.2g}, so these standard errors are "
            "not those at its maximum. Tune the result again, without `steps`."
        )
    each = np.einsum("ik,rij,jk->rk", whiten[:, steady], runs, whiten[:, steady])
    if len(each) > 1 and (noise := each.std(0, ddof=1).max(initial=0) / len(each) ** 0.5 / 2) > 0.1:
        _warn(
            f"The filter's random numbers leave these standard errors uncertain by {noise:.0%}. "
            "Raise `n_runs` or the number of particles."
        )
    return known, np.hstack([basis[:, ~steady], flat])


def _exact_axes(landscape: Landscape, point: Point, moving: Marks) -> tuple[Axes, Marks, float]:
    """Axes of about a standard error, the coordinates that have one, and a step along them."""
    reach, logarithmic = 0.1, landscape.paces == 1
    axes, own = np.diag(landscape.paces), np.zeros(len(point))
    own[moving] = np.diagonal(_information(landscape, point, axes[:, moving], reach)[0])
    if (short := moving & ~logarithmic & (own < 1e-4)).any():
        # The start's size said little about the unit, and such a short step drowns in rounding.
        axes = axes * np.where(short, 1e3, 1)
        own[short] = np.diagonal(_information(landscape, point, axes[:, short], reach)[0])
    curved = own > np.where(logarithmic, _FLAT**-2, 0)
    return axes[:, curved] / np.sqrt(own[curved]), curved, reach


def _noisy_axes(landscape: Landscape, point: Point, moving: Marks) -> tuple[Axes, Marks, float]:
    axes, reach = error_axes(landscape, point)
    curved = moving & ((landscape.paces != 1) | (np.diagonal(axes) < _FLAT))
    return (axes * curved[:, None])[:, curved], curved, reach


def _information(
    landscape: Landscape, point: Point, basis: Axes, reach: float
) -> Float[np.ndarray, "runs k k"]:
    """BᵀHB for each run, from the points at ± `reach` along the columns of B."""
    steps, k = reach * basis.T, basis.shape[1]
    if landscape.exact:
        changes = [_gradient(landscape, point + s) - _gradient(landscape, point - s) for s in steps]
        found = np.array(changes) @ basis / (2 * reach)
        return (found + found.T)[None] / 2

    def along(directions: Float[np.ndarray, "n coordinates"]) -> Float[np.ndarray, "runs n"]:
        sides = _deficits(landscape, point + directions) + _deficits(landscape, point - directions)
        return (sides - 2 * centre) / reach**2

    centre, (i, j) = _deficits(landscape, point[None]), np.triu_indices(k, 1)
    own = along(steps)
    found = own[:, :, None] * np.eye(k)
    if k > 1:
        mixed = along((steps[i] + steps[j]) / 2**0.5) - (own[:, i] + own[:, j]) / 2
        found[:, i, j] = found[:, j, i] = mixed
    return found


def _slopes(
    landscape: Landscape, point: Point, basis: Axes, reach: float
) -> Float[np.ndarray, " k"]:
    if not basis.size:
        return np.zeros(0)
    if landscape.exact:
        return _gradient(landscape, point) @ basis
    ahead, behind = (_deficits(landscape, point + way * basis.T) for way in (reach, -reach))
    return np.mean(ahead - behind, 0) / (2 * reach)


def _gradient(landscape: Landscape, point: Point) -> Point:
    """Of minus the log-likelihood; NaN if the run failed."""
    score, gradient, _ = landscape.slope(point)
    return np.where(score.failures, np.nan, landscape.rows * gradient)


def _deficits(
    landscape: Landscape, points: Float[np.ndarray, "n coordinates"]
) -> Float[np.ndarray, "runs n"]:
    """Minus the log-likelihood on each held-out run."""
    return landscape.rows * np.array([landscape.score(point).each for point in points], float).T


@eqx.filter_jit
def _push(landscape: Landscape, free: Free, direction: Free) -> dict[str, Array]:
    def values(free: Free) -> dict[str, Array]:
        return {name: each(free[name]) for name, each in landscape.parameters.constraints.items()}

    return jax.jvp(values, (free,), (direction,))[1]


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
