"""Carrying a Gaussian across a gap."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._model import covariance
from .._model.dynamics import Accuracy, Noise
from .._model.freezing import is_reverse_only
from .._model.model import constrained
from .._model.sde import SDE
from .._numerics import angles
from .._numerics.linalg import matmul, norm, solve_on_span
from .beliefs import GaussianBelief, KalmanBelief
from .expectation import Transform
from .prediction import Gap, Piece, error
from .transforms import diffuse_image


def cross(
    belief: KalmanBelief, gap: Gap, transform: Transform
) -> tuple[KalmanBelief, Int[Array, ""]]:
    """The belief across a gap, with the gap's `extra` components, and the number of substeps."""
    if extra := gap.extra:
        (mean, root, diffuse, past), d = belief, len(belief.mean)
        belief = KalmanBelief(
            jnp.pad(mean, (0, extra)),
            jnp.pad(root, (0, extra)),
            None if diffuse is None else jnp.pad(diffuse, [(0, extra), (0, 0)]),
            past and past._replace(root=with_columns(past.root, d, extra)),
        )
    return gap.cross(lambda b, piece: _move(gap, piece, b, transform), belief)


def with_columns(root: Float[Array, "n k"], place: int, count: int) -> Float[Array, "n wider"]:
    """With `count` columns of zeros after the first `place`."""
    return jnp.concatenate([jnp.pad(root[:, :place], [(0, 0), (0, count)]), root[:, place:]], 1)


def _move(
    gap: Gap, piece: Piece, belief: KalmanBelief, transform: Transform
) -> tuple[KalmanBelief, Array]:
    """One step, as a function of the state and of its noise."""
    model, (mean, root, _, past) = gap.model, belief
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

    (moved, at_mean), (factor, varied) = transform(unbroken, [GaussianBelief(mean, root), unit])
    diffuse = diffuse_image(lambda x: step(x, unit.mean)[0], belief, is_reverse_only(model))
    if model.constrain is not None:
        moved = jnp.concatenate([constrained(model, moved[:d]), moved[d:]])
    defect = jnp.sqrt(jnp.sum(at_mean.defects**2 + jnp.sum(varied.defects**2, -1), 0))
    motion = jnp.abs(at_mean.motion) + norm(varied.motion, 1)
    found = error(defect, motion, norm(varied.kick, 1), moved[:d], norm(factor[:d], 1))
    past = past and past._replace(root=with_columns(past.root, e, factor.shape[1] - e))
    return KalmanBelief(moved, factor, diffuse, past).compressed(), found


@jax.custom_jvp
def with_slope_at_zero(root: Float[Array, "d d"], cov: Array) -> Float[Array, "d d"]:
    """`root`, to which the noise `cov` has been added through its square root.

    Where a variance is zero that has no derivative, although the sum does. It is restored here.
    """
    return root


@with_slope_at_zero.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (root, cov), (d_root, d_cov) = primals, tangents
    if cov.ndim < 2:
        lost = jnp.diag(jnp.broadcast_to(jnp.where(cov == 0, d_cov, 0), len(root)))
    else:
        factor, d_factor = jax.jvp(covariance.root, (cov,), (d_cov,))
        half = matmul(d_factor, factor.T)
        lost = jnp.where(jnp.any(jnp.diagonal(factor) == 0), d_cov - half - half.T, 0)
    return root, d_root + solve_on_span(root, lost.T).T / 2
