"""Setting aside readings that lie too far from their forecast, without being locked out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._model.model import Model
from .._model.sensors import DiscreteSensor
from .._numerics.linalg import matmul, norm, safe_inverse
from .beliefs import Belief, GaussianBelief, WeightedEnsemble, moments
from .innovation import Innovation
from .row import Row

# With one outlier in twenty, three in a row on one side come once in 30,000 rows. From then on the
# belief is doubted instead: its variance grows tenfold a row, until the readings pass again.
_PATIENCE = 3
_GROWTH = 10.0

# The state is made before the sensor can be called, so it has room for at least this many.
_COUNTERS = 64


class Screen(NamedTuple):
    innovation: Innovation
    gate: Array
    scores: Float[Array, " m"]
    aside: Bool[Array, " m"]


def counters(model: Model) -> int:
    """How many components' streaks a state holds; none without a gate."""
    gate = model.sensor.gate if isinstance(model.sensor, DiscreteSensor) else None
    return 0 if gate is None else max(_COUNTERS, model.dim, gate.size)


def screen(innovation: Innovation, row: Row) -> Screen:
    sensor, m = row.model.sensor, len(row.y)
    assert isinstance(sensor, DiscreteSensor) and sensor.gate is not None
    if sensor.gate.shape not in [(), (m,)] or m > counters(row.model):
        raise ValueError(
            f"`gate` has shape {sensor.gate.shape}, but `h` has {m} components. Give one value for "
            f"each; a scalar serves for up to {_COUNTERS}, or as many as the state has."
        )
    scores = lax.stop_gradient((innovation.observation.y - innovation.mean) / innovation.sd)
    aside = innovation.observation.present & (jnp.abs(scores) > sensor.gate)
    return Screen(innovation, sensor.gate, scores, aside)


def count(streaks: Int[Array, " counters"], found: Screen) -> Int[Array, " counters"]:
    """Signed by the side. A missing reading neither adds to a streak nor ends it."""
    old, side = streaks[: len(found.aside)], jnp.sign(found.scores).astype(streaks.dtype)
    new = jnp.where(found.aside, jnp.where(old * side > 0, old, 0) + side, 0)
    return streaks.at[: len(old)].set(jnp.where(found.innovation.observation.present, new, old))


def widened(belief: Belief, expected: Innovation, streaks: Array, found: Screen) -> Belief:
    """Stretched in the one direction that would bring the readings that keep failing nearer."""
    factor = moments(belief).root
    doubted = found.aside & (jnp.abs(streaks[: len(found.aside)]) >= _PATIENCE)
    pull = jnp.where(doubted, jnp.sign(found.scores) / expected.sd, 0)
    along = matmul(expected.factor[:, : factor.shape[1]].T, pull)
    along *= safe_inverse(norm(along))
    stretch = (_GROWTH**0.5 - 1) * matmul(factor, along)[:, None] * along[None]
    if isinstance(belief, GaussianBelief):
        return belief._replace(root=belief.root + stretch)
    if isinstance(belief, WeightedEnsemble):
        stretch *= safe_inverse(jnp.exp(belief.log_weights / 2))[None]
    else:
        stretch *= factor.shape[1] ** 0.5
    return belief._replace(particles=belief.particles + stretch)
