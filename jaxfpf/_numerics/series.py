"""Polynomials and their ratios, fitted on the host to stand in for special functions."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

NODES = (1 + np.polynomial.chebyshev.chebpts1(400)) / 2
"""Points in (0, 1) on which a least-squares fit is nearly the best uniform one."""


def polynomial(coefficients: Sequence[float], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Σ cₖ xᵏ. Pairing the terms halves the chain of dependent products, which sets the time."""
    *pairs, value = (
        coefficients[k] + coefficients[k + 1] * x if k + 1 < len(coefficients) else coefficients[k]
        for k in range(0, len(coefficients), 2)
    )
    square = x * x
    for pair in reversed(pairs):
        value = value * square + pair
    return jnp.broadcast_to(jnp.asarray(value, x.dtype), x.shape)


def fit(columns: np.ndarray, wanted: np.ndarray) -> list[float]:
    """The least-squares weights of columns that may differ greatly in size."""
    size = np.abs(columns).max(0)
    return (np.linalg.lstsq(columns / size, wanted, rcond=1e-17)[0] / size).tolist()


def fit_ratio(x: np.ndarray, wanted: np.ndarray, p: int, q: int) -> tuple[list[float], list[float]]:
    """P and Q of degrees p ≤ q with P/Q ≈ `wanted` in relative error, by reweighting."""
    powers = np.vander(x, q + 1, increasing=True)
    system, below = np.c_[powers[:, : p + 1] / wanted[:, None], -powers[:, 1:]], np.ones_like(x)
    for _ in range(12):
        found = fit(system / below[:, None], 1 / below)
        below = 1 + powers[:, 1:] @ found[p + 1 :]
    return found[: p + 1], [1.0, *found[p + 1 :]]
