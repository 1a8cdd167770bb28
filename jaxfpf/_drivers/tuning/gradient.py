"""A pathwise gradient that stays usable when nearby runs of the filter drift apart.

The adjoint of a chaotic filter grows like exp(λ · rows), and the plain gradient is then noise.
Here it fades by exp(−rate) in each row, with the rate set from a measurement of λ. A filter that
forgets its past has λ < 0, and keeps its exact gradient.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._filters.results import FilterState
from ..devices import across_devices
from .objective import Objective
from .parameters import Free, Pair, Parameters

# Growth comes in bursts, so fading at only its mean rate would leave the variance unbounded.
_MARGIN = 2.0

# The logarithm of the growth over a whole run that a change of units alone could explain.
_HARMLESS = 3.0


class Sample(NamedTuple):
    """What each run of a batch found. A probe has a growth, and any other run a gradient."""

    loss: Any
    gradient: Any
    growth: Any


@eqx.filter_jit
def sample(
    objective: Objective,
    pair: Pair,
    parameters: Parameters,
    free: Free,
    rate: Float[Array, ""],
    numbers: Int[Array, " runs"],
    probe: Int[Array, ""],
) -> Sample:
    """Differentiate the runs `numbers`. The one numbered `probe` measures growth instead.

    Its adjoint starts from the last belief and is fed by no loss. Sharing a batch with the others
    spares a second compilation.
    """

    def one_run(number: Int[Array, ""]) -> Sample:
        probing = number == probe

        def outputs(free: Free, meter: Float[Array, ""]) -> tuple[Any, Array]:
            def between(state: FilterState) -> FilterState:
                floats, rest = eqx.partition(state._belief, eqx.is_inexact_array)
                belief = eqx.combine(_gate(floats, meter, rate, probing), rest)
                return eqx.tree_at(lambda s: s._belief, state, belief)

            loss, found, status = objective(parameters.insert(pair, free), number, between)
            assert found.state is not None
            return (loss, eqx.filter(found.state._belief, eqx.is_inexact_array)), status.code

        (loss, belief), pull, code = jax.vjp(outputs, free, jnp.zeros_like(rate), has_aux=True)
        seed = jax.tree.map(lambda leaf: jnp.where(probing, _generic(leaf), 0), belief)
        gradient, growth = pull(((~probing).astype(loss.dtype), seed))
        return Sample(jnp.where(code == 0, loss, jnp.nan), gradient, growth)

    return across_devices(one_run, numbers)


def _generic(like: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A direction of length about 1 that no symmetry of the filter singles out."""
    draws = np.random.default_rng(0).standard_normal(like.shape)
    return jnp.asarray(draws / max(like.size, 1) ** 0.5, like.dtype)


@jax.custom_vjp
def _gate(belief: Any, meter: Array, rate: Array, probing: Array) -> Any:
    """The identity. Backwards it fades the adjoint; a probe's it scales to length 1 instead.

    The logarithms of a probe's lengths add up in the cotangent of `meter`.
    """
    return belief


def _gate_forward(belief: Any, meter: Array, rate: Array, probing: Array) -> tuple[Any, Any]:
    return belief, (rate, probing)


def _gate_backward(saved: tuple[Float[Array, ""], Bool[Array, ""]], adjoint: Any) -> Any:
    rate, probing = saved
    square = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(adjoint))
    length = jnp.sqrt(jnp.maximum(square, np.finfo(rate.dtype).tiny)).astype(rate.dtype)
    factor = jnp.where(probing, 1 / length, jnp.exp(-rate))
    return jax.tree.map(lambda leaf: factor * leaf, adjoint), jnp.log(length), None, None


_gate.defvjp(_gate_forward, _gate_backward)


def fading_rate(growth: float, rows: int, previous: float) -> float:
    """The rate for the next step, from the logarithm of a probe's growth over `rows`."""
    if not np.isfinite(growth):
        return previous
    # One calm run says little about the next, so the rate falls no faster than by halves.
    return max(_MARGIN * max(growth - _HARMLESS, 0) / rows, previous / 2)


def robust_mean(gradients: Free | dict[str, np.ndarray], usable: np.ndarray) -> Any:
    """The mean over runs, none longer than the median; None unless most of them are finite."""
    flat = np.concatenate([np.reshape(g, (len(usable), -1)) for g in gradients.values()], 1)
    lengths = np.hypot.reduce(np.abs(flat), axis=1, dtype=float)
    kept = usable & np.isfinite(lengths)
    if 2 * kept.sum() <= len(kept):
        return None
    lengths, limit = lengths[kept], np.median(lengths[kept])
    weights = np.divide(limit, lengths, out=np.ones_like(lengths), where=lengths > limit)
    return {
        name: np.tensordot(weights / len(weights), np.asarray(g)[kept], 1).astype(g.dtype)
        for name, g in gradients.items()
    }
