"""Loops whose length depends on the data, and that both modes of differentiation pass."""

import functools
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .pullback import aligned, kept, with_pullback

Carry = TypeVar("Carry")
Body: TypeAlias = Callable[[Carry], tuple[Carry, Bool[Array, ""] | bool]]

# Halving the distance at each slot reverses 2**25 iterations, more than any stated limit.
_SLOTS = 26


def while_loop(
    proceed: Callable[[Carry], Bool[Array, ""]],
    body: Body[Carry],
    carry: Carry,
) -> Carry:
    """Repeat `body` while `proceed`, at a cost that follows the iterations taken.

    `body` returns the next carry and whether to keep it. An iteration that is not kept changes
    only the integer leaves, and passes no gradient even if it overflowed. The backward pass
    recomputes iterations from a short stack of checkpoints.
    """
    carry = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), carry)
    converted = eqx.filter_closure_convert(body, carry)
    loop = converted, carry, eqx.filter_closure_convert(proceed, carry)
    return with_pullback(_forward, _backward, loop)


def when(needed: Bool[Array, ""], change: Callable[[Carry], Carry], value: Carry) -> Carry:
    """`change(value)` if `needed`. Unlike `lax.cond`, a batch skips it when no member needs it."""
    return while_loop(
        lambda carry: carry[0],
        lambda carry: ((jnp.asarray(False), change(carry[1])), True),
        (needed, value),
    )[1]


def at_most(
    count: int,
    proceed: Callable[[Carry], Bool[Array, ""]],
    change: Callable[[Carry], Carry],
    carry: Carry,
) -> Carry:
    """Repeat `change` while `proceed`, up to `count` times. It passes derivatives of any order."""
    # The inner checkpoint keeps intermediate values within the branch, and the outer one keeps the
    # loop from stacking what the branch closes over.
    change = jax.checkpoint(change, prevent_cse=False)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def if_needed(carry: Carry) -> Carry:
        return lax.cond(proceed(carry), change, lambda carry: carry, carry)

    return lax.fori_loop(0, count, lambda _, carry: kept(if_needed(carry)), carry)


def _iterate(body: Body[Carry], carry: Carry) -> Carry:
    proposed, keep = body(carry)
    if keep is True:
        return proposed
    return jax.tree.map(
        lambda new, old: jnp.where(keep, new, old) if eqx.is_inexact_array(new) else new,
        proposed,
        carry,
    )


def _forward(loop: PyTree) -> tuple[PyTree, Int[Array, ""]]:
    """The last carry, and the number of iterations."""
    body, carry, proceed = loop
    return lax.while_loop(
        lambda state: proceed(state[0]),
        lambda state: (_iterate(body, state[0]), state[1] + 1),
        (carry, jnp.int32(0)),
    )


def _backward(loop: PyTree, marked: PyTree, length: Int[Array, ""], d_carry: PyTree) -> PyTree:
    body, first, _ = loop
    moving, fixed = eqx.partition(body, marked[0])

    def reverse_one(carry: PyTree, d_carry: PyTree, d_body: PyTree) -> tuple[PyTree, PyTree]:
        floats, integers = eqx.partition(carry, eqx.is_inexact_array)

        def step(moving: PyTree, floats: PyTree) -> tuple[PyTree, PyTree]:
            proposed, keep = eqx.combine(moving, fixed)(eqx.combine(floats, integers))
            return eqx.filter(proposed, eqx.is_inexact_array), keep

        _, pull, keep = jax.vjp(step, moving, floats, has_aux=True)
        d_moving, d_floats = pull(d_carry)
        return jax.tree.map(
            lambda new, old: jnp.where(keep, new, old),
            (d_floats, jax.tree.map(jnp.add, d_body, d_moving)),
            (d_carry, d_body),
        )

    def reverse_last(state: PyTree) -> PyTree:
        last, checkpoints, *cotangents = state

        def push(checkpoints: PyTree) -> PyTree:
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

    stack = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (_SLOTS, *leaf.shape)), first)
    checkpoints = stack, jnp.zeros(_SLOTS, jnp.int32), jnp.int32(0)
    *_, d_carry, d_body = lax.while_loop(
        lambda state: state[0] >= 0,
        reverse_last,
        (length - 1, checkpoints, d_carry, jax.tree.map(jnp.zeros_like, moving)),
    )
    d_proceed = jax.tree.map(jnp.zeros_like, eqx.filter(loop[2], marked[2]))
    pairs = zip(aligned(d_carry, first), jax.tree.leaves(marked[1]), strict=True)
    return d_body, [each for each, moves in pairs if moves], d_proceed
