"""Loops whose length depends on the data, and that reverse-mode differentiation passes through."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool

Carry = TypeVar("Carry")

# Halving the distance at each slot reverses 2**25 iterations, more than any stated limit.
_SLOTS = 26

_RESULT = "loop result"
KEEP_RESULTS = jax.checkpoint_policies.save_only_these_names(_RESULT)
"""A policy for `jax.checkpoint` under which these loops are not run, or compiled, once more."""


def kept(result: Carry) -> Carry:
    """`result`, marked for `KEEP_RESULTS`."""
    return jax.tree.map(lambda leaf: checkpoint_name(leaf, _RESULT), result)


def filled(cotangent: Any, result: Any) -> Any:
    """A cotangent for each floating-point array in `result`, with zeros where it is None."""
    return jax.tree.map(
        lambda leaf, given: jnp.zeros_like(leaf) if given is None else given,
        eqx.filter(result, eqx.is_inexact_array),
        cotangent,
    )


def while_loop(
    proceed: Callable[[Carry], Any], body: Callable[[Carry], tuple[Carry, Any]], carry: Carry
) -> Carry:
    """Repeat `body` while `proceed`, at a cost that follows the iterations taken.

    `body` returns the next carry and whether to keep it. An iteration that is not kept changes
    only the integer leaves, and passes no gradient even if it overflowed. The backward pass
    recomputes iterations from a short stack of checkpoints.
    """
    carry = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), carry)
    converted = eqx.filter_closure_convert(body, carry)
    return _loop((converted, carry), eqx.filter_closure_convert(proceed, carry))


def when(needed: Bool[Array, ""], change: Callable[[Carry], Carry], value: Carry) -> Carry:
    """`change(value)` if `needed`. Unlike `lax.cond`, a batch skips it when no member needs it."""
    return while_loop(
        lambda carry: carry[0],
        lambda carry: ((jnp.asarray(False), change(carry[1])), True),
        (needed, value),
    )[1]


def _iterate(body: Any, carry: Any) -> Any:
    proposed, keep = body(carry)
    if keep is True:
        return proposed
    return jax.tree.map(
        lambda new, old: jnp.where(keep, new, old) if eqx.is_inexact_array(new) else new,
        proposed,
        carry,
    )


def _forward(body: Any, carry: Any, proceed: Any) -> tuple[Any, Array]:
    return lax.while_loop(
        lambda state: proceed(state[0]),
        lambda state: (_iterate(body, state[0]), state[1] + 1),
        (carry, jnp.int32(0)),
    )


@eqx.filter_custom_vjp
def _loop(arguments: tuple[Any, Any], proceed: Any) -> Any:
    return _forward(*arguments, proceed)[0]


@_loop.def_fwd
def _loop_forward(perturbed: Any, arguments: tuple[Any, Any], proceed: Any) -> tuple[Any, Array]:
    return kept(_forward(*arguments, proceed))


@_loop.def_bwd
def _loop_backward(
    length: Array, cotangent: Any, perturbed: Any, arguments: tuple[Any, Any], proceed: Any
) -> tuple[Any, Any]:
    body, first = arguments
    moving, fixed = eqx.partition(body, perturbed[0])

    def reverse_one(carry: Any, d_carry: Any, d_body: Any) -> tuple[Any, Any]:
        floats, integers = eqx.partition(carry, eqx.is_inexact_array)

        def step(moving: Any, floats: Any) -> tuple[Any, Any]:
            proposed, keep = eqx.combine(moving, fixed)(eqx.combine(floats, integers))
            return eqx.filter(proposed, eqx.is_inexact_array), keep

        _, pull, keep = jax.vjp(step, moving, floats, has_aux=True)
        d_moving, d_floats = pull(d_carry)
        return jax.tree.map(
            lambda new, old: jnp.where(keep, new, old),
            (d_floats, jax.tree.map(jnp.add, d_body, d_moving)),
            (d_carry, d_body),
        )

    def reverse_last(state: Any) -> Any:
        last, checkpoints, *cotangents = state

        def push(checkpoints: Any) -> Any:
            stack, positions, top = checkpoints
            distance = last - positions[top]
            stride = jnp.where(distance < _SLOTS - top, 1, (distance + 1) // 2)
            carry = jax.tree.map(lambda slots: slots[top], stack)
            carry = lax.fori_loop(jnp.int32(0), stride, lambda _, c: _iterate(body, c), carry)
            stack = jax.tree.map(lambda slots, leaf: slots.at[top + 1].set(leaf), stack, carry)
            return stack, positions.at[top + 1].set(positions[top] + stride), top + 1

        stack, positions, top = lax.while_loop(lambda c: c[1][c[2]] < last, push, checkpoints)
        carry = jax.tree.map(lambda slots: slots[top], stack)
        return last - 1, (stack, positions, top - 1), *reverse_one(carry, *cotangents)

    d_carry = filled(cotangent, first)
    stack = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (_SLOTS, *leaf.shape)), first)
    checkpoints = stack, jnp.zeros(_SLOTS, jnp.int32), jnp.int32(0)
    *_, d_carry, d_body = lax.while_loop(
        lambda state: state[0] >= 0,
        reverse_last,
        (length - 1, checkpoints, d_carry, jax.tree.map(jnp.zeros_like, moving)),
    )
    return d_body, d_carry
