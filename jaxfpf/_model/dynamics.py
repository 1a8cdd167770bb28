"""How the state moves, and one step of each kind of dynamics."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import arguments
from .._numerics.fusion import hold
from .._numerics.linalg import safe_sqrt
from . import covariance
from .functions import evaluate, function, vector


class Accuracy(NamedTuple):
    """What one step says of its own error, for each component."""

    defects: Array  # (kinds, d, N)
    motion: Array  # (d, N)


def _at_each(f: Any, name: str, t: Any, x: Float[Array, "d N"], u: Any) -> Float[Array, "d N"]:
    return jax.vmap(lambda x: vector(f, name, t, x, u, len(x)), 1, 1)(x)


@final
class SDE(eqx.Module):
    """The Itô equation dX = drift(t, X, u) dt + diffusion · dB.

    `diffusion` is a scalar, a diagonal, a (d, k) matrix, or a function (t, x, u) returning one.
    Gaps longer than `max_step` are cut into equal substeps. Without `max_step`, the substeps are
    chosen from an estimate of their error.
    """

    drift: Any
    diffusion: Any
    max_step: Array | None

    def __init__(self, drift: Any, diffusion: Any, max_step: Any = None):
        self.drift = function(drift, "drift")
        store = function if callable(diffusion) else arguments.parameter
        self.diffusion = store(diffusion, "diffusion")
        self.max_step = None if max_step is None else arguments.bounded(max_step, "max_step", 0)

    def _factor(self, t: Any, x: Array, u: Any) -> Array:
        factor = evaluate(self.diffusion, "diffusion", x.dtype, t, x, u)
        if factor.ndim > 2 or factor.shape[:1] not in [(), x.shape]:
            raise ValueError(
                f"`diffusion` has shape {factor.shape}, but the state has {len(x)} component(s). "
                f"Give a scalar, or shape ({len(x)},) or ({len(x)}, k)."
            )
        return factor

    def _diffuse(
        self, t: Any, x: Float[Array, "d N"], u: Any, noise: Float[Array, "k N"]
    ) -> Float[Array, "d N"]:
        def one(x: Array, noise: Array) -> Array:
            return covariance.scale_by(self._factor(t, x, u), noise)

        return jax.vmap(one, 1, 1)(x, noise) if callable(self.diffusion) else one(x[:, 0], noise)

    def _noise_size(self, t: Any, x: Array, u: Any) -> int:
        shape = jax.eval_shape(lambda: self._factor(t, x, u)).shape
        return shape[1] if len(shape) == 2 else len(x)

    def _step(
        self, t: Array, dt: Array, x: Float[Array, "d N"], u: Any, noise: tuple[Array, Array]
    ) -> tuple[Array, Accuracy]:
        """Runge–Kutta 4 with the Brownian increment as a constant force.

        Shifting the path by the increment's time integral (`noise[1]`) makes additive noise exact
        for integrated random walks, and of weak order 2 in general.
        """
        increment = safe_sqrt(dt) * noise[0]
        kick = self._diffuse(t + dt / 2, x, u, increment)
        start = hold(x + self._diffuse(t + dt / 2, x, u, safe_sqrt(dt / 12) * noise[1]))

        def slope(share: float, previous: Array) -> Array:
            point = hold(start + share * (previous + kick)) if share else start
            return dt * _at_each(self.drift, "drift", t + share * dt, point, u)

        k1 = slope(0.0, kick)
        k2 = slope(0.5, k1)
        k3 = slope(0.5, k2)
        k4 = slope(1.0, k3)
        motion = (k1 + 2 * (k2 + k3) + k4) / 6
        moved = hold(x + (motion + kick))

        # Apart, because their sum vanishes for a linear decay over one time constant.
        defects = [k3 - k2, k1 - 2 * k3 + k4]
        if callable(self.diffusion):
            defects.append(0.1 * (self._diffuse(t + dt, moved, u, increment) - kick))
        return moved, Accuracy(jnp.stack(defects), motion)


@final
class Transition(eqx.Module):
    """x′ = step(t, x, u) + N(0, cov), once for each gap, where t is the time of x.

    `cov` is a scalar, a diagonal, a matrix, or a function (t, u) returning one.
    """

    step: Any
    cov: Any

    def __init__(self, step: Any, cov: Any):
        self.step = function(step, "step")
        self.cov = (
            function(cov, "cov", ("t", "u")) if callable(cov) else covariance.covariance(cov, "cov")
        )

    def _cov(self, t: Any, x: Array, u: Any) -> Array:
        cov = evaluate(self.cov, "cov", x.dtype, t, u)
        covariance.require_size(cov, len(x), "cov", "the state")
        return cov

    def _noise_size(self, t: Any, x: Array, u: Any) -> int:
        return len(x)

    def _step(
        self, t: Array, dt: Array, x: Float[Array, "d N"], u: Any, noise: tuple[Array, Array]
    ) -> tuple[Array, Accuracy]:
        kick = covariance.scale_by(covariance.root(self._cov(t, x, u)), noise[0])
        moved = jnp.where(dt > 0, _at_each(self.step, "step", t, x, u) + kick, x)
        return moved, Accuracy(jnp.zeros_like(x)[None], moved - x)
