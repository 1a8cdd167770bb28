"""The extended and the unscented Kalman filter."""

import abc
from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._arguments import limits
from .._data.audit import Needs
from .._model import covariance
from .._model.dynamics import Accuracy, Noise, Transition
from .._model.freezing import is_reverse_only
from .._model.model import Model, constrained
from .._model.prior import AbstractPrior
from .._model.sde import SDE
from .._numerics import angles
from .._numerics.linalg import lower_root, matmul, norm, solve_on_span
from .._rows.beliefs import Belief, Forecast, GaussianBelief, Update
from .._rows.expectation import Transform, expectation, sigma_points
from .._rows.innovation import Innovation
from .._rows.likelihood import Likelihood
from .._rows.prediction import Gap, Piece, error
from .._rows.row import Row
from .._rows.transforms import linearised, linearised_backwards
from .base import AbstractFilter


class AbstractKalmanFilter(AbstractFilter):
    """It carries a square root of the covariance, which therefore stays positive semi-definite."""

    random: ClassVar[bool] = False
    revision: ClassVar[int] = 2
    needs: ClassVar[Needs] = Needs(noise=False, moments=True, fractions=True)

    @abc.abstractmethod
    def transform(self, model: Model) -> Transform:
        """How a Gaussian is taken through the model's functions."""

    def start(self, prior: AbstractPrior, key: PRNGKeyArray) -> GaussianBelief:
        form, remedy = prior.form(), "Use EnsembleKalmanFilter, with `localization`."
        # A step holds about this many matrices at once.
        limits.require_memory(8 * form.size**2 * form.dtype.itemsize, "Kalman's matrices", remedy)
        return GaussianBelief(*prior.moments())

    def predict(self, belief: Belief, row: Row) -> Forecast:
        assert isinstance(belief, GaussianBelief)
        d = len(belief.mean)
        (mean, root), substeps = cross(belief, row.gap, self.transform(row.model))
        if isinstance(row.model.dynamics, Transition):
            cov = row.model.dynamics.cov_at(row.t - row.dt, mean, row.u)
            root = _with_slope_at_zero(root, jnp.where(row.dt > 0, cov, 0))
        integral = GaussianBelief(mean[d:], root[d:]) if len(mean) > d else None
        return Forecast(GaussianBelief(mean[:d], root[:d]), substeps, integral=integral)

    def expect(self, forecast: Forecast, row: Row) -> Innovation:
        return expectation(forecast, row, self.transform(row.model))

    def update(self, forecast: Forecast, row: Row) -> Update:
        assert isinstance(forecast.belief, GaussianBelief)
        (mean, root), expected = forecast.belief, self.expect(forecast, row)
        likelihood = Likelihood.of(forecast, expected, row)
        innovation = likelihood.gaussian
        root = jnp.pad(root, [(0, 0), (0, innovation.factor.shape[1] - root.shape[1])])
        gain = innovation.correct(root, jnp.eye(len(innovation.mean), dtype=mean.dtype))
        mean += matmul(gain, innovation.residual)
        # Joseph's form keeps the sensor's noise even where the prior cancels to rounding.
        root = compress(root - matmul(gain, innovation.whitened), gain)
        return Update(GaussianBelief(mean, root), likelihood.gaussian_log_density(), expected)


@final
class ExtendedKalmanFilter(AbstractKalmanFilter):
    """The Kalman filter of the model linearised about the mean; exact for a linear model."""

    needs: ClassVar[Needs] = Needs(noise=False, moments=True, derivatives=True, fractions=True)

    def transform(self, model: Model) -> Transform:
        return linearised_backwards if is_reverse_only(model) else linearised


@final
class UnscentedKalmanFilter(AbstractKalmanFilter):
    """The Kalman filter of the model's moments at sigma points; exact for a linear model.

    The points lie ±√max(d, 3) standard deviations out along each axis. It takes no derivative.
    """

    def transform(self, model: Model) -> Transform:
        return sigma_points(model)


def compress(*factors: Array) -> Float[Array, "d d"]:
    """A lower triangular factor of the sum of these factors' covariances."""
    wide = jnp.concatenate(factors, 1)
    return lower_root(wide, cutoff=2 * float(np.finfo(wide.dtype).eps))[0]


def cross(
    belief: GaussianBelief, gap: Gap, transform: Transform, *, remember: bool = False
) -> tuple[GaussianBelief, Int[Array, ""]]:
    """The belief across a gap, with the gap's `extra` components, and the number of substeps.

    With `remember`, the root gets further rows for the state before the gap.
    """
    mean, root = (jnp.pad(part, (0, gap.extra)) for part in belief)
    if remember:
        d = len(belief.mean)
        root = jnp.pad(jnp.concatenate([root, root[:d]]), [(0, 0), (0, d)])
    return gap.cross(lambda b, piece: _move(gap, piece, b, transform), GaussianBelief(mean, root))


def _move(
    gap: Gap, piece: Piece, belief: GaussianBelief, transform: Transform
) -> tuple[GaussianBelief, Array]:
    """One step, as a function of the state and of its noise."""
    model, (mean, root) = gap.model, belief
    d, e, k = model.dim, len(mean), gap.noise_size
    size = 2 * k if isinstance(model.dynamics, SDE) else k
    unit = GaussianBelief(jnp.zeros(size, mean.dtype), jnp.eye(size, dtype=mean.dtype))

    def step(state: Array, draws: Array) -> tuple[Array, Accuracy]:
        found = gap.step(piece, state[:, None], Noise(draws[:k, None], draws[size - k :, None]))
        return jax.tree.map(lambda leaf: leaf[..., 0], found)

    middle = lax.stop_gradient(step(mean, unit.mean)[0]) if model.angles else 0.0

    def unbroken(state: Array, draws: Array) -> tuple[Array, Accuracy]:
        moved, accuracy = step(state, draws)
        return angles.wrap(moved, model.angles, middle), accuracy

    (moved, at_mean), (factor, varied) = transform(
        unbroken, [GaussianBelief(mean, root[:e, :e]), unit]
    )
    if model.constrain is not None:
        moved = jnp.concatenate([constrained(model, moved[:d]), moved[d:]])
    defect = jnp.sqrt(jnp.sum(at_mean.defects**2 + jnp.sum(varied.defects**2, -1), 0))
    motion = jnp.abs(at_mean.motion) + norm(varied.motion, 1)
    found = error(defect, motion, norm(varied.kick, 1), moved[:d], norm(factor[:d], 1))
    if len(root) > e:
        behind = jnp.pad(root[e:, :e], [(0, 0), (0, factor.shape[1] - e)])
        factor = jnp.concatenate([jnp.concatenate([factor, behind]), root[:, e:]], 1)
    return GaussianBelief(moved, compress(factor)), found


@jax.custom_jvp
def _with_slope_at_zero(root: Float[Array, "d d"], cov: Array) -> Float[Array, "d d"]:
    """`root`, to which the noise `cov` has been added through its square root.

    Where a variance is zero that has no derivative, although the sum does. It is restored here.
    """
    return root


@_with_slope_at_zero.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (root, cov), (d_root, d_cov) = primals, tangents
    if cov.ndim < 2:
        lost = jnp.diag(jnp.broadcast_to(jnp.where(cov == 0, d_cov, 0), len(root)))
    else:
        factor, d_factor = jax.jvp(covariance.root, (cov,), (d_cov,))
        half = matmul(d_factor, factor.T)
        lost = jnp.where(jnp.any(jnp.diagonal(factor) == 0), d_cov - half - half.T, 0)
    return root, d_root + solve_on_span(root, lost.T).T / 2
