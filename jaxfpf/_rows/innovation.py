"""The Gaussian algebra of one observation, in square-root form and whitened units."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.conditioning import Posterior, Readings, condition
from .._numerics.factoring import regular_root, shorten
from .._numerics.linalg import (
    diagonal,
    matmul,
    norm,
    safe_inverse,
    safe_sqrt,
    solve_lower,
    symmetric_root,
)
from .._numerics.moments import centre, silverman
from .._numerics.quadrature import normal_points
from .._xla.fusion import total
from .._xla.lapack import solve
from .curves import Curves
from .observation import Observation


def _root_with_identity(a: Array) -> tuple[Array, Array]:
    """L with LLᵀ = I + aaᵀ, and L⁻¹a. Forming aaᵀ would lose the I beside a vague prior."""
    root, basis = regular_root(jnp.concatenate([a, jnp.eye(len(a), dtype=a.dtype)], 1))
    return root, basis[:, : a.shape[1]]


class Innovation(NamedTuple):
    """h is predicted as `mean` ± `factor` · N(0, I). Whitened, `factor` is Y, and y − mean is r.

    Systems are solved in the smaller of Y's two dimensions.
    """

    observation: Observation
    mean: Array
    factor: Array
    curves: Curves | None = None
    """For a sensor that is not Gaussian, if it has a predictor."""
    scores: Float[Array, " m"] | None = None
    """With `curves`, each reading's place in its forecast, as a standard normal value."""
    diffuse: Float[Array, "m j"] | None = None
    """The columns of infinite variance, which only `conditioned` and `unknown` heed."""
    squares: Float[Array, ""] | None = None
    """`nis`, if it is known already."""
    terms: Float[Array, " m"] | None = None
    """The size that the update's rounding goes by, if it is not the forecast's spread. It is
    negative for a reading that only repeats what is known exactly."""

    @property
    def residual(self) -> Float[Array, " m"]:
        return self.observation.whiten(self.observation.y - self.mean)

    @property
    def whitened(self) -> Float[Array, "m k"]:
        return self.observation.whiten(self.factor)

    @property
    def sd(self) -> Float[Array, " m"]:
        """Of each component of the reading, noise included."""
        return jnp.sqrt(total(self.factor**2) + self.observation.variance)

    @property
    def unknown(self) -> Bool[Array, " m"] | bool:
        """Which components have no forecast yet, after a diffuse start."""
        return False if self.diffuse is None else safe_inverse(norm(self.diffuse, 1)) > 0

    def conditioned(self) -> tuple[Posterior, Float[Array, ""], Float[Array, ""]]:
        """What y tells of the columns of `factor` and `diffuse`; its log density; and `nis`."""
        observation, parts = self.observation, [self.factor]
        slopes = jnp.concatenate(parts if self.diffuse is None else [*parts, self.diffuse], 1)
        values, slopes = map(observation.decorrelate, (observation.y - self.mean, slopes))
        readings = Readings(values, slopes, observation.pivots**2, observation.present)
        found, log_density, squares = condition(readings, slopes.shape[1] - self.factor.shape[1])
        units = jnp.sum(observation.present) * jnp.log(observation.duration)
        return found, log_density - units, squares

    @property
    def _wide(self) -> bool:
        return self.factor.shape[0] <= self.factor.shape[1]

    def _root(self) -> tuple[Array, Array]:
        return _root_with_identity(self.whitened if self._wide else self.whitened.T)

    def correct(
        self, states: Float[Array, "d k"], residual: Float[Array, "m *n"]
    ) -> Float[Array, "d *n"]:
        """The Kalman correction X Yᵀ(I + YYᵀ)⁻¹ residual, for states that vary as X · N(0, I)."""
        root, basis = self._root()
        if self._wide:
            return matmul(matmul(states, basis.T), solve_lower(root, residual))
        return matmul(states, solve_lower(root, matmul(basis, residual), transpose=True))

    def contract(self, states: Float[Array, "d k"]) -> Float[Array, "d k"]:
        """X (I + YᵀY)^(−1/2): the posterior's factor that moves the members least."""
        root, y = symmetric_root(self._root()[0]), self.whitened
        if not self._wide:
            return solve(root, states.T).T
        if len(root) == 1:
            left, right = y / root, y / (root + 1)
        else:
            eye = jnp.eye(len(root), dtype=root.dtype)
            left, right = solve(root, y), solve(root + eye, y)
        return states - matmul(matmul(states, left.T), right)

    def nis(self) -> Float[Array, ""]:
        """rᵀ(I + YYᵀ)⁻¹r."""
        if self.squares is not None:
            return self.squares
        root, basis = self._root()
        if self._wide:
            return jnp.sum(solve_lower(root, self.residual) ** 2)
        best = solve_lower(root, matmul(basis, self.residual), transpose=True)
        return jnp.sum((self.residual - matmul(self.whitened, best)) ** 2) + jnp.sum(best**2)

    def gaussian_log_density(self) -> Float[Array, ""]:
        log_det = jnp.sum(jnp.log(diagonal(self._root()[0])))
        return self.observation.log_normaliser - log_det - self.nis() / 2

    def kernels(self) -> tuple[Float[Array, " N"], Float[Array, "m N"], Float[Array, ""]]:
        """For an ensemble smoothed by kernels that keep its two moments: each kernel's term in the
        reading's log density, each particle's residual after its kernel's update, and their ε."""
        n, count = self.factor.shape[1], jnp.sum(self.observation.present, dtype=self.mean.dtype)
        z = self.factor * (self.observation.present * safe_inverse(norm(self.factor, 1)))[:, None]
        shape = n * total(z**3) ** 2 + (n * total(z**4) - 3 * total(z**2)) ** 2 / 4
        # Skewness and kurtosis beyond chance call for narrower kernels than a Gaussian's.
        roughness = (1 + jnp.sum(shape) / jnp.maximum(count, 1)) ** 3
        share = silverman(jnp.maximum(count, 1), n) * roughness ** (-2 / (count + 4))
        share = jnp.where(count < n, share, 1)
        bias, scatter = -self.residual, self.whitened * n**0.5
        if len(bias) > n:
            bias, scatter = centre(shorten(bias[:, None] + scatter))
        root = _root_with_identity(jnp.sqrt(share / n) * scatter)[0]
        shrink = safe_sqrt(1 - share)
        scores = solve_lower(root, bias[:, None] + shrink * scatter)
        logs = self.observation.log_normaliser - jnp.sum(jnp.log(diagonal(root))) - math.log(n)
        inverse = solve_lower(root, jnp.eye(len(root), dtype=root.dtype))
        within = safe_sqrt(jnp.maximum(1 - jnp.sum(inverse**2, 0), 0))
        draws = normal_points(len(root), n, root.dtype)
        residuals = matmul(inverse.T, scores) + within[:, None] * draws
        return logs - jnp.sum(scores**2, 0) / 2, residuals, share

    def mixture_log_density(self) -> Float[Array, ""]:
        return jax.nn.logsumexp(self.kernels()[0])
