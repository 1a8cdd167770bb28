"""Distributions from any library: numpyro's, distrax's and our own spell things differently."""

import inspect
import math
import sys
from typing import Protocol, runtime_checkable

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree


@runtime_checkable
class HasDensity(Protocol):
    def log_prob(self, value: Array, /) -> Array: ...


@runtime_checkable
class CanSample(Protocol):
    def sample(self, *args: PyTree, **kwargs: PyTree) -> PyTree: ...


def draw(distribution: object, key: PRNGKeyArray) -> Array:
    if not isinstance(distribution, CanSample):
        raise NotImplementedError("This distribution has no `sample`.")
    by_seed = "seed" in inspect.signature(distribution.sample).parameters
    return jnp.asarray(distribution.sample(seed=key) if by_seed else distribution.sample(key))


def statistic(distribution: object, name: str) -> Array | None:
    """Such as the mean, whether it is a property or a method; None if it is not offered."""
    try:
        value = getattr(distribution, name)
        return jnp.asarray(value() if callable(value) else value)
    except (AttributeError, NotImplementedError, TypeError):
        return None


def by_component(distribution: PyTree) -> PyTree:
    """Without a wrapper that only adds up the log-densities of independent components."""
    if type(distribution).__name__ != "Independent":
        return distribution
    inner = (
        distribution.base_dist if hasattr(distribution, "base_dist") else distribution.distribution
    )
    return by_component(inner)


def normal_covariance(distribution: object) -> Array | None:
    """Variances, or a matrix, for a normal distribution from a library; None for any other."""
    kind = type(distribution)
    if kind.__module__.partition(".")[0] not in ("jaxfpf", "numpyro", "distrax"):
        return None
    if kind.__name__ == "Normal":
        return statistic(distribution, "variance")
    return stated_covariance(distribution) if "MultivariateNormal" in kind.__name__ else None


def stated_covariance(distribution: object) -> Array | None:
    """As a matrix. Student's `covariance_matrix` is only a scale, so the variances set the size."""
    matrix, variance = (statistic(distribution, name) for name in ("covariance_matrix", "variance"))
    matrix = statistic(distribution, "covariance") if matrix is None else matrix
    if matrix is None or matrix.ndim != 2 or variance is None:
        return None
    scale = jnp.sqrt(variance / jnp.diagonal(matrix))
    return matrix * scale[:, None] * scale[None]


def is_circular(distribution: object) -> bool:
    """numpyro marks it by one shared constraint, which is found without importing numpyro."""
    constraints = sys.modules.get("numpyro.distributions.constraints")
    marked = getattr(distribution, "support", None) is getattr(constraints, "circular", object())
    return marked or type(distribution).__name__ == "VonMises"


def unwrapped_variance(circular: Array) -> Array:
    """From 1 − |E exp(iθ)|, as for a wrapped normal; at most that of a uniform angle."""
    return jnp.minimum(-2 * jnp.log1p(-circular), math.pi**2 / 3)
