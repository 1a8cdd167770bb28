"""Applying one gain to many small problems."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

Problems = TypeVar("Problems")
Solutions = TypeVar("Solutions")

_BATCH = 2**22


def in_batches(solve: Callable[[Problems], Solutions], problems: Problems, cost: int) -> Solutions:
    """`vmap(solve)(problems)`, a few at a time if all, at `cost` numbers each, are too large."""
    count = len(jax.tree.leaves(problems)[0])
    batches = -(-count * cost // _BATCH)
    if batches <= 1:
        return jax.vmap(solve)(problems)
    return lax.map(jax.checkpoint(solve), problems, batch_size=-(-count // batches))
