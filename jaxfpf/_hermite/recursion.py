"""The backward Hermite recursion, for all centres at once.

With u = x − mean and He_q the tensor Hermite polynomials of variances s, both mixture gains need
the φᵢ = Σ φ_q He_q(u) and the constant Cᵢ that solve

    A φᵢ = h − Cᵢ + bᵢ·∇φᵢ + Gᵢ:∇²φᵢ

where A keeps the degree. So each degree follows from the two above it, and degree 0 gives Cᵢ.
The paper takes mean = 0 and s = ½; taking the kernel's own variances avoids cancellation.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments import limits
from .._numerics.indexing import sum_into, take
from .._numerics.linalg import cholesky, matmul, solve_lower
from .._xla.lapack import solve
from . import tables
from .basis import apply, products, rebase
from .expansion import Expansion


class Potentials(eqx.Module):
    """The φᵢ, and the means Cᵢ of h under each kernel."""

    table: tables.Table = eqx.field(static=True)
    variance: Float[Array, " d"]
    coefficients: Float[Array, "terms columns"]  # of degree 1 and above
    means: Float[Array, "m N"]

    def gradient(
        self,
        coefficients: Float[Array, "terms _"],
        u: Float[Array, "d n"],
        weights: Float[Array, "m n"],
    ) -> Float[Array, "d n"]:
        """Σⱼ weightsⱼ ∇φⱼ(u), for potentials with these `coefficients` at each point."""
        table, edges = self.table, self.table.first
        if not len(edges.source):
            return jnp.zeros_like(u)
        factor = take(weights, table.output[edges.source])
        if table.degree > 1:
            factor = factor * products(u, self.variance, table.factors[edges.target])
        by_variable = edges._replace(source=edges.source - table.outputs, target=edges.labels)
        return apply(by_variable, coefficients, factor, table.dim)


def _recurse(
    h: Expansion,
    variance: Float[Array, " d"],
    drift: Float[Array, "d N"],
    diffusion: Float[Array, "d d _"] | None,
    invert: Callable[[int, Array], Array],
) -> Potentials:
    table = h.table
    source = h.coefficients
    if table.degree > 1:
        source = rebase(table, source, jnp.zeros_like(variance), variance)
    operators = [(table.first, drift)]
    if diffusion is not None:
        operators.append((table.second, diffusion.reshape(table.dim**2, -1)))

    solved: dict[int, Array] = {}
    for degree in range(table.degree, -1, -1):
        level = table.level(degree)
        known = source[level]
        for order, (operator, factors) in enumerate(operators, 1):
            edges = operator.into(level)
            if len(edges.source):
                edges = edges._replace(source=edges.source - table.level(degree + order).start)
                factor = take(factors, edges.labels)
                known = known + apply(edges, solved[degree + order], factor, len(known))
        solved[degree] = invert(degree, known) if degree else known

    means = jnp.broadcast_to(solved.pop(0), (table.outputs, drift.shape[1]))
    columns = max((part.shape[1] for part in solved.values()), default=1)
    levels = [jnp.broadcast_to(solved[q], (len(solved[q]), columns)) for q in sorted(solved)]
    coefficients = jnp.concatenate(levels) if levels else source[:0]
    return Potentials(table, variance, coefficients, means)


def solve_whitened(
    h: Expansion, offsets: Float[Array, "d N"], cov: Float[Array, "d d"]
) -> Potentials:
    """Σ:∇²φᵢ − (x − cᵢ)·∇φᵢ = −(h − Cᵢ), where A = q on degree q and Σ may be singular."""
    variance = jnp.diagonal(cov)
    diffusion = (cov - jnp.diag(variance))[..., None]
    return _recurse(h, variance, offsets, diffusion, lambda degree, known: known / degree)


def solve_diagonal(
    h: Expansion, offsets: Float[Array, "d N"], variance: Float[Array, " d"]
) -> Potentials:
    """Δφᵢ − (x − cᵢ)ᵀΣ⁻¹∇φᵢ = −(h − Cᵢ) for a diagonal Σ, where A = Σₗ qₗ/Σₗₗ."""
    edges = h.table.first
    by_term = edges._replace(source=edges.labels.astype(int), target=edges.source)
    rates = apply(by_term, 1 / variance, 1.0, len(h.table))

    def invert(degree: int, known: Array) -> Array:
        return known / rates[h.table.level(degree), None]

    return _recurse(h, variance, offsets / variance[:, None], None, invert)


def solve_full(
    h: Expansion, offsets: Float[Array, "d N"], cov: Float[Array, "k d d"]
) -> Potentials:
    """The same for one full Σ, or one for each centre. φᵢ then involves every variable."""
    d, m, top = h.table.dim, h.table.outputs, h.table.degree
    remedy = "Use a scalar or diagonal bandwidth, or ChordGain."
    tables.require_terms(m * math.comb(d + top, top), remedy)
    unknowns = math.isqrt(len(cov) * math.comb(d + top - 1, top) ** 2)
    limits.require(unknowns, limits.DENSE_SYSTEM, "unknowns in one linear system", remedy)

    inverse_roots = jax.vmap(lambda c: solve_lower(cholesky(c), jnp.eye(d, dtype=c.dtype)))(cov)
    precision = jax.vmap(lambda w: matmul(w.T, w), 0, 2)(inverse_roots)
    variance = jnp.mean(jnp.diagonal(cov, axis1=1, axis2=2), 0)
    single = tables.dense(d, 1, top)

    def invert(degree: int, known: Array) -> Array:
        # (output, monomial, centre) → (which Σ, monomial, output and centres that share it)
        size = len(known) // m
        columns = max(known.shape[1], len(cov))
        known = jnp.broadcast_to(known, (m * size, columns)).reshape(m, size, len(cov), -1)
        stacked = known.transpose(2, 1, 0, 3).reshape(len(cov), size, -1)
        if degree == 1:
            solved = jax.vmap(matmul)(cov, stacked)
        else:
            solved = jax.vmap(solve)(_level_matrix(single, degree, precision), stacked)
        return solved.reshape(len(cov), size, m, -1).transpose(2, 1, 0, 3).reshape(-1, columns)

    drift = jnp.sum(precision * offsets[None], 1)
    diffusion = jnp.eye(d, dtype=cov.dtype)[..., None] - variance[:, None, None] * precision
    return _recurse(h.on(tables.dense(d, m, top)), variance, drift, diffusion, invert)


def _level_matrix(table: tables.Table, degree: int, precision: Float[Array, "d d k"]) -> Array:
    """A_q, the operator (Σ⁻¹x)·∇ on homogeneous polynomials of one degree."""
    level = table.level(degree)
    size = level.stop - level.start
    edges = table.exchange.into(level)
    entries = take(precision.reshape(table.dim**2, -1), edges.labels)
    entries = entries * np.asarray(edges.weight[:, None], precision.dtype)
    flat = sum_into(entries, edges.target * size + edges.source - level.start, size * size)
    return flat.T.reshape(-1, size, size)
