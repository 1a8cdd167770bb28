"""Costly work that only some runs of a batch need."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from .loops import filled, kept

Value = TypeVar("Value")


def only_if(needed: Bool[Array, ""], costly: Callable[[], Value], otherwise: Value) -> Value:
    """`costly()` if `needed`. A batch calls it run by run on a CPU, and for all runs on a GPU."""
    return _only_if((eqx.filter_closure_convert(costly), otherwise), needed)


@eqx.filter_custom_vjp
def _only_if(choices: tuple[Any, Any], needed: Array) -> Any:
    return _select(needed, *choices)


@_only_if.def_fwd
def _forward(perturbed: Any, choices: tuple[Any, Any], needed: Array) -> tuple[Any, None]:
    return kept(_select(needed, *choices)), None


@_only_if.def_bwd
def _backward(_: None, cotangent: Any, perturbed: Any, choices: Any, needed: Array) -> Any:
    moving, fixed = eqx.partition(choices[0], perturbed[0])
    given = filled(cotangent, choices[1])

    def pull() -> Any:
        def floats(moving: Any) -> Any:
            return eqx.filter(eqx.combine(moving, fixed)(), eqx.is_inexact_array)

        return jax.vjp(floats, moving)[1](given)[0]

    zeros = jax.tree.map(jnp.zeros_like, moving)
    through_costly = _select(needed, eqx.filter_closure_convert(pull), zeros)
    return through_costly, jax.tree.map(lambda leaf: jnp.where(needed, 0, leaf), given)


def _select(needed: Array, costly: Any, otherwise: Any) -> Any:
    arrays, rest = eqx.partition(costly, eqx.is_array)

    def choose(needed: Array, arrays: Any, otherwise: Any) -> Any:
        return lax.cond(needed, lambda: eqx.combine(arrays, rest)(), lambda: otherwise)

    def in_turn(size: int, batched: Any, needed: Array, arrays: Any, otherwise: Any) -> Any:
        def serve(carry: Any) -> Any:
            pending, results = carry
            k = jnp.argmax(pending)
            own = jax.tree.map(lambda leaf, many: leaf[k] if many else leaf, arrays, batched[1])
            found = eqx.combine(own, rest)()
            results = jax.tree.map(lambda old, new: old.at[k].set(new), results, found)
            return pending & (jnp.arange(size) != k), results

        start = jax.tree.map(
            lambda leaf, many: leaf if many else jnp.broadcast_to(leaf, (size, *leaf.shape)),
            (needed, otherwise),
            (batched[0], batched[2]),
        )
        results = lax.while_loop(lambda carry: carry[0].any(), serve, start)[1]
        return results, jax.tree.map(lambda _: True, results)

    on_cpu = custom_vmap(choose)
    on_cpu.def_vmap(in_turn)
    return lax.platform_dependent(needed, arrays, otherwise, cpu=on_cpu, default=choose)
