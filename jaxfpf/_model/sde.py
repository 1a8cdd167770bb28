"""Dynamics in continuous time, and one step of them."""

from collections.abc import Callable
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments import arguments, constraints
from .._arguments.learnable import Setting
from .._numerics.linalg import matmul, safe_sqrt
from .._tracing.traced import Traced
from .._types import Inputs, ModelFunction, Numbers
from .._xla.fusion import hold
from . import covariance
from .dynamics import AbstractDynamics, Accuracy, Noise, at_each
from .functions import Function, Linear, evaluate, function, function_or_matrix

# Irrational shares of a step, at which no periodic force repeats what it did at 0, ½ and 1.
_BETWEEN = (5**0.5 - 2, 2**-0.5)


def reads_time(f: object) -> bool:
    return f.reads(0) if isinstance(f, Traced) else callable(f) and not isinstance(f, Linear)


def forcing(force: Callable[[Array], Array], t: Array, dt: Array) -> Float[Array, "5 d"]:
    """c₀, c₁, c₂ of the parabola Σ cₖsᵏ that a step takes force(t + s·dt) for, and its two misses.

    The misses are weighted so that they stand to the step's error as its other defects do.
    """
    shares = np.array([0, 0.5, 1, *_BETWEEN])
    fit = np.linalg.inv(np.vander(shares[:3], increasing=True))
    misses = 10 * np.c_[-np.vander(shares[3:], 3, increasing=True) @ fit, np.eye(2)]
    values = jax.vmap(force)(t + dt * shares.astype(dt.dtype))
    weights = jnp.asarray(np.r_[np.pad(fit, [(0, 0), (0, 2)]), misses], values.dtype)
    return matmul(weights, values - values[:1]).at[0].set(values[0])


@final
class SDE(AbstractDynamics):
    """The Itô equation dX = drift(t, X, u) dt + diffusion · dB.

    `drift` is a function or a matrix. `diffusion` is a scalar, a diagonal, a (d, k) matrix, or a
    function (t, x, u) returning one.

    Gaps longer than `max_step` are cut into equal substeps. Without `max_step`, the substeps are
    chosen from an estimate of their error, and a linear equation is solved exactly, however stiff.
    """

    drift: Function
    diffusion: Function | Array
    max_step: Array | None

    def __init__(
        self,
        drift: ModelFunction | Numbers,
        diffusion: ModelFunction | Numbers,
        max_step: Numbers | None = None,
    ):
        self.drift = function_or_matrix(drift, "drift", square=True)
        store = function if callable(diffusion) else arguments.parameter
        self.diffusion = store(diffusion, "diffusion")
        self.max_step = None if max_step is None else arguments.bounded(max_step, "max_step", 0)

    def learnable(self, setting: Setting) -> dict[str, object]:
        diffusion: object = self.diffusion
        if isinstance(diffusion, Array):
            matrix = diffusion.ndim == 2
            diffusion = (
                constraints.Factor(diffusion) if matrix else constraints.Positive(diffusion, 0.5)
            )
        return {"drift": self.drift, "diffusion": diffusion}

    def diffusion_at(self, t: Array, x: Array, u: Inputs) -> Array:
        factor = evaluate(self.diffusion, "diffusion", x.dtype, t, x, u)
        if factor.ndim > 2 or factor.shape[:1] not in [(), x.shape]:
            raise ValueError(
                f"`diffusion` has shape {factor.shape}, but the state has {len(x)} component(s). "
                f"Give a scalar, or shape ({len(x)},) or ({len(x)}, k)."
            )
        return factor

    def _diffuse(
        self, t: Array, x: Float[Array, "d N"], u: Inputs, noise: Float[Array, "k N"]
    ) -> Float[Array, "d N"]:
        def one(x: Array, noise: Array) -> Array:
            return covariance.scale_by(self.diffusion_at(t, x, u), noise)

        return jax.vmap(one, 1, 1)(x, noise) if callable(self.diffusion) else one(x[:, 0], noise)

    def noise_size(self, t: Array, x: Array, u: Inputs) -> int:
        shape = jax.eval_shape(lambda: self.diffusion_at(t, x, u)).shape
        return shape[1] if len(shape) == 2 else len(x)

    def move(
        self, t: Array, dt: Array, x: Float[Array, " d"], u: Inputs, noise: Float[Array, " k"]
    ) -> Float[Array, " d"]:
        """One substep."""
        draws = Noise(noise[:, None], jnp.zeros_like(noise[:, None]))
        return self.move_all(t, dt, x[:, None], u, draws)[0][:, 0]

    def move_all(
        self, t: Array, dt: Array, x: Float[Array, "d N"], u: Inputs, noise: Noise
    ) -> tuple[Array, Accuracy]:
        """Runge–Kutta 4 with the Brownian increment as a constant force.

        Shifting the path by the increment's time integral (`noise.area`) makes additive noise exact
        for integrated random walks, and of weak order 2 in general.
        """
        increment = safe_sqrt(dt) * noise.normal
        kick = self._diffuse(t + dt / 2, x, u, increment)
        start = hold(x + self._diffuse(t + dt / 2, x, u, safe_sqrt(dt / 12) * noise.area))

        def slope(share: float, previous: Array) -> Array:
            point = hold(start + share * (previous + kick)) if share else start
            return dt * at_each(self.drift, "drift", t + share * dt, point, u)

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
        if self.max_step is None and reads_time(self.diffusion):
            defects.append(0.1 * (self._diffuse(t + _BETWEEN[0] * dt, x, u, increment) - kick))
        if self.max_step is None and reads_time(self.drift):
            forces = forcing(lambda t: at_each(self.drift, "drift", t, x[:, :1], u)[:, 0], t, dt)
            defects.extend(jnp.broadcast_to(dt * miss[:, None], x.shape) for miss in forces[3:])
        return moved, Accuracy(jnp.stack(defects), motion, kick)
