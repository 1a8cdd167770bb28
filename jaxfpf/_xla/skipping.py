"""Costly work that only some runs of a batch need."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .batching import with_batching
from .pullback import aligned, with_pullback

Value = TypeVar("Value")


def only_if(needed: Bool[Array, ""], costly: Callable[[], Value], otherwise: Value) -> Value:
    """`costly()` if `needed`. A batch calls it run by run on a CPU, and for all runs on a GPU."""
    choices = needed, eqx.filter_closure_convert(costly), otherwise
    return with_pullback(lambda choices: (_select(*choices), None), _backward, choices)


def _backward(choices: PyTree, marked: PyTree, notes: None, given: PyTree) -> PyTree:
    needed, costly, otherwise = choices
    moving, fixed = eqx.partition(costly, marked[1])

    def pull() -> PyTree:
        def floats(moving: PyTree) -> PyTree:
            return eqx.filter(eqx.combine(moving, fixed)(), eqx.is_inexact_array)

        return jax.vjp(floats, moving)[1](given)[0]

    zeros = jax.tree.map(jnp.zeros_like, moving)
    through_costly = _select(needed, eqx.filter_closure_convert(pull), zeros)
    pairs = zip(aligned(given, otherwise), jax.tree.leaves(marked[2]), strict=True)
    return through_costly, [jnp.where(needed, 0, each) for each, moves in pairs if moves]


def _select(needed: Array, costly: PyTree, otherwise: PyTree) -> PyTree:
    arrays, rest = eqx.partition(costly, eqx.is_array)

    def choose(needed: Array, arrays: PyTree, otherwise: PyTree) -> PyTree:
        return lax.cond(needed, lambda: eqx.combine(arrays, rest)(), lambda: otherwise)

    def in_turn(
        size: int, batched: PyTree, needed: Array, arrays: PyTree, otherwise: PyTree
    ) -> PyTree:
        def serve(carry: PyTree) -> PyTree:
            pending, results = carry
            k = jnp.argmax(pending)
            own = jax.tree.map(lambda leaf, many: leaf[k] if many else leaf, arrays, batched[1])
            computed = eqx.combine(own, rest)()
            results = jax.tree.map(lambda old, new: old.at[k].set(new), results, computed)
            return pending & (jnp.arange(size) != k), results

        start = jax.tree.map(
            lambda leaf, many: leaf if many else jnp.broadcast_to(leaf, (size, *leaf.shape)),
            (needed, otherwise),
            (batched[0], batched[2]),
        )
        return lax.while_loop(lambda carry: carry[0].any(), serve, start)[1]

    def on_cpu(*operands: PyTree) -> PyTree:
        return with_batching(choose, in_turn, *operands)

    return lax.platform_dependent(needed, arrays, otherwise, cpu=on_cpu, default=choose)
