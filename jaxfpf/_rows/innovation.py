"""The Gaussian algebra of one observation, in square-root form and whitened units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.factoring import shorten
from .._numerics.linalg import lower_root, matmul, solve_lower, symmetric_root
from .._numerics.moments import centre, silverman
from .._xla.fusion import total
from .._xla.lapack import solve
from .observation import Observation


def _root_with_identity(a: Array) -> tuple[Array, Array]:
    """L with LLᵀ = I + aaᵀ, and L⁻¹a. Forming aaᵀ would lose the I beside a vague prior."""
    root, basis = lower_root(jnp.concatenate([a, jnp.eye(len(a), dtype=a.dtype)], 1))
    return root, basis[:, : a.shape[1]]


class Innovation(NamedTuple):
    """h is predicted as `mean` ± `factor` · N(0, I). Whitened, `factor` is Y, and y − mean is r.

    Systems are solved in the smaller of Y's two dimensions.
    """

    observation: Observation
    mean: Array
    factor: Array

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
        root, basis = self._root()
        if self._wide:
            return jnp.sum(solve_lower(root, self.residual) ** 2)
        best = solve_lower(root, matmul(basis, self.residual), transpose=True)
        return jnp.sum((self.residual - matmul(self.whitened, best)) ** 2) + jnp.sum(best**2)

    def gaussian_log_density(self) -> Float[Array, ""]:
        log_det = jnp.sum(jnp.log(jnp.diagonal(self._root()[0])))
        return self.observation.log_normaliser - log_det - self.nis() / 2

    def mixture_log_density(self) -> Float[Array, ""]:
        """The same for an ensemble of any shape, smoothed by kernels that keep its two moments."""
        n, count = self.factor.shape[1], jnp.sum(self.observation.present, dtype=self.mean.dtype)
        share = jnp.where(count < n, silverman(jnp.maximum(count, 1), n), 1)
        bias, scatter = -self.residual, self.whitened * n**0.5
        if len(bias) > n:
            bias, scatter = centre(shorten(bias[:, None] + scatter))
        root = _root_with_identity(jnp.sqrt(share / n) * scatter)[0]
        scores = solve_lower(root, bias[:, None] + jnp.sqrt(1 - share) * scatter)
        log_mean = jax.nn.logsumexp(-jnp.sum(scores**2, 0) / 2, b=1 / n)
        return self.observation.log_normaliser - jnp.sum(jnp.log(jnp.diagonal(root))) + log_mean
