"""Regressing each state on the forecasts near it, for a filter that is localised."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._gains.batches import in_batches
from .._gains.blockwise import Blockwise
from .._numerics.linalg import norm, safe_inverse, safe_sqrt
from .._numerics.moments import centre
from .._updates.locality import Locality
from .regression import last_digits, regression


class Nearby(NamedTuple):
    """For each state, the forecasts that it is regressed on, and how much each counts, up to 1.

    After the states come the readings, for an increment over a subdivided gap.
    """

    numbers: Int[Array, "d k"]
    taper: Float[Array, "d k"]


def nearby(locality: Locality, d: int, m: int, extra: bool, n: int) -> Nearby | None:
    """Two states are near in the measure that the same sensors update them."""
    if locality is None:
        return None
    if isinstance(locality, Blockwise):
        blocks = zip(locality.states, locality.observations, strict=True)
        lists = {i: [*own, *(d + j for j in read if extra)] for own, read in blocks for i in own}
        width = max(map(len, lists.values()))
        numbers = np.array([lists[i] + [-1] * (width - len(lists[i])) for i in range(d)])
        return Nearby(jnp.maximum(numbers, 0), jnp.asarray(numbers >= 0, float))

    sensors, taper = locality.nearby(d, m)
    unit = taper * safe_inverse(norm(taper, 1))[:, None]

    def one(i: Array) -> Nearby:
        dense = jnp.zeros(m, unit.dtype).at[sensors[i]].add(unit[i])
        overlap = jnp.minimum(jnp.sum(dense[sensors] * unit, 1), 1).at[i].set(2)
        shares, numbers = lax.top_k(overlap, min(d, n - 1))
        if extra:
            numbers, shares = jnp.append(numbers, d + sensors[i]), jnp.append(shares, taper[i])
        # Undamped, the chance errors of local regressions grow on the way back through chaos.
        return Nearby(numbers, jnp.minimum(shares, 1) * (1 - 1 / n))

    return in_batches(one, jnp.arange(d), taper.size)


def regression_on(
    near: Nearby | None, before: Float[Array, "d N"], after: Float[Array, "e N"]
) -> Callable[[Float[Array, "e n"]], Float[Array, "d n"]]:
    """For particles. A forecast with the taper ρ is blurred to 1/ρ times its variance."""
    digits, before, after = last_digits(after), centre(before)[1], centre(after)[1]
    if near is None:
        return regression(before, after, digits)
    k = near.numbers.shape[1]

    def slopes(own: tuple[Array, Array, Array]) -> Float[Array, " k"]:
        x, numbers, taper = own[0], own[1], own[2].astype(after.dtype)
        others, weight = after[numbers], safe_sqrt(taper)
        blur = safe_sqrt(1 - taper) * norm(others, 1) + digits[numbers]
        x, others = (jnp.pad(a, [(0, 0), (0, k)]) for a in (x[None], weight[:, None] * others))
        return regression(x, others, blur)(jnp.diag(weight))[0]

    gain = in_batches(slopes, (before, *near), 8 * k * (k + before.shape[1]))

    def product(change: Float[Array, "e n"]) -> Float[Array, "d n"]:
        return jax.vmap(lambda row, numbers: jnp.sum(row[:, None] * change[numbers], 0))(
            gain, near.numbers
        )

    return product
