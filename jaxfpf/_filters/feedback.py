"""The feedback particle filter."""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._gains.base import AbstractGain, require_gain
from .._gains.chord import ChordGain
from .._model.prediction import Gap
from .._numerics import arguments
from .._numerics.loops import when
from .._numerics.moments import centre
from .._numerics.random import Stream
from .ensemble import AbstractEnsembleFilter, Forecast, square_root_update
from .innovation import Innovation
from .steering import feed_back, flow

_DEFAULT_GAIN = ChordGain()

# The variance of h along a gap that may be ignored, as a share of the increment's noise.
_SMOOTH = 0.05


@final
class FeedbackParticleFilter(AbstractEnsembleFilter):
    """Equally weighted particles, steered by a gain K and never resampled.

    An increment moves them by K ∘ (dZ − (h + ĥ)/2 dt), in Stratonovich's sense. A sampled
    observation moves them along a flow in pseudo-time that carries out Bayes' rule. Before each
    update, deviations from the mean are multiplied by `inflation`. With `rotate`, the particles
    are mixed at random after it, keeping their mean and covariance: that stops a model without
    process noise from growing outliers, but erases separate modes.
    """

    n_particles: int = eqx.field(static=True)
    gain: AbstractGain
    inflation: Float[Array, ""]
    rotate: bool = eqx.field(static=True)

    def __init__(
        self,
        n_particles: Any,
        gain: Any = _DEFAULT_GAIN,
        inflation: Any = 1.0,
        rotate: bool = False,
    ):
        self.n_particles = arguments.count(n_particles, "n_particles", least=2)
        require_gain(gain)
        self.gain, self.rotate = gain, bool(rotate)
        self.inflation = arguments.bounded(inflation, "inflation", 0)

    def _update(
        self, gap: Gap, prior: Forecast, innovation: Innovation, stream: Stream
    ) -> tuple[Array, Array, dict[str, Any]]:
        particles, observation = prior.particles, innovation.observation
        gain = self.gain._for_steering()
        pending = observation.present.any()
        if not gap.model._continuous:
            particles, capped, steps = flow(gain, observation, particles, pending)
            return (
                particles,
                innovation.mixture_log_density(),
                dict(capped=capped, pseudo_steps=steps),
            )

        if prior.history is not None:
            # Over a long gap the increment depends on the whole path. No function of the last
            # state can stand for it, so the particles are regressed on their own integrals.
            offset, scatter = centre(prior.history)
            rough = jnp.max(jnp.mean(observation.whiten(scatter) ** 2, 1)) > _SMOOTH
            particles = when(rough, lambda x: square_root_update(x, innovation), particles)
            observation = observation._replace(y=observation.y - offset)
            pending &= ~rough

        # An increment too informative for one step is the same as a sampled observation.
        particles, capped, stiff = feed_back(gain, innovation, particles, pending)
        particles, also_capped, steps = flow(gain, observation, particles, stiff)
        counts = dict(capped=capped + also_capped, pseudo_steps=steps)
        return particles, innovation.gaussian_log_density(), counts
