"""Rules under which a program's silent mistakes show in its result."""

import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from .interpreter import Noted, apply

MAGNIFIED = 1024.0
"""Enough to lift a rounding error well above the last digit, and too little to bend a function."""


def with_stray_reads_changed(equation: JaxprEqn, given: list[Noted]) -> list[Noted]:
    """JAX reads the nearest entry for an index out of range; here it reads something else.

    A note marks what depends on the state. An index that does may be meant to stop at the edge.
    """
    values, name = [each.value for each in given], equation.primitive.name
    found, moving = apply(equation, values), any(each.note for each in given)
    stray: PyTree = None
    if name == "dynamic_slice":
        ends = zip(values[1:], values[0].shape, equation.params["slice_sizes"], strict=True)
        stray = jnp.any(jnp.array([(k < 0) | (k > length - size) for k, length, size in ends]))
    elif name == "gather" and equation.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        blank, mode = jnp.zeros(values[0].shape, bool), lax.GatherScatterMode.FILL_OR_DROP
        stray = apply(equation, [blank, values[1]], mode=mode, fill_value=True)[0]
    if stray is not None and not any(each.note for each in given[1:]):
        other = ~found[0] if found[0].dtype == bool else found[0] + jnp.abs(found[0]) // 2 + 1
        found = [jnp.where(stray, other, found[0])]
    return [Noted(value, moving) for value in found]


def with_rounding_magnified(equation: JaxprEqn, given: list[Noted]) -> list[Noted]:
    """Each sum gets back what rounding took from it, `MAGNIFIED` times over."""
    values, name = [each.value for each in given], equation.primitive.name
    found = apply(equation, values)
    if name in ("add", "sub", "scatter-add", "dot_general") and found[0].dtype == jnp.float32:
        found = [found[0] + MAGNIFIED * rounding_of_sum(*_terms(equation, values), found[0])]
    return [Noted(value) for value in found]


def _terms(equation: JaxprEqn, values: list[PyTree]) -> tuple[PyTree, PyTree]:
    name, (first, second, *rest) = equation.primitive.name, values
    if name == "scatter-add":
        return first, apply(equation, [jnp.zeros_like(first), second, *rest])[0]
    if name == "dot_general":
        # The matrix of a small step is the identity plus a little.
        side = int(first.ndim < second.ndim)
        whole = jnp.round(values[side])
        parts = (
            [part, second] if side == 0 else [first, part] for part in (whole, values[side] - whole)
        )
        first, second = (apply(equation, each)[0] for each in parts)
    return first, -second if name == "sub" else second


def rounding_of_sum(a: PyTree, b: PyTree, total: Array) -> Array:
    """a + b − total, exactly where `total` is their rounded sum."""
    # The compiler would otherwise cancel the constants in these differences.
    a, b, total = lax.optimization_barrier((jnp.asarray(a), jnp.asarray(b), total))
    lost = jnp.where(jnp.abs(a) >= jnp.abs(b), (a - total) + b, (b - total) + a)
    return jnp.where(jnp.isfinite(lost), lost, 0)
