"""The feedback particle filter."""

from collections.abc import Iterator
from typing import ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arguments import arguments
from .._arguments.learnable import Setting
from .._gains.base import AbstractGain, require_gain
from .._gains.blockwise import Blockwise
from .._gains.chord import ChordGain
from .._gains.constant import ConstantGain
from .._gains.localized import Localized
from .._model.model import Model, general_sensor
from .._model.traced_sensor import TracedSensor
from .._numerics.moments import centre
from .._rows.beliefs import Belief, Ensemble, Forecast, Update, particles_of
from .._rows.innovation import Innovation
from .._rows.likelihood import Likelihood
from .._rows.observation import Observation
from .._rows.row import Row
from .._types import Numbers
from .._updates import mixing
from .._updates.flow import flow, flow_looking_back
from .._updates.increment import feed_back
from .._updates.kalman import square_root_update
from .._updates.locality import Locality
from .._updates.looking_back import choice
from .._xla.skipping import only_if
from .ensemble import AbstractEnsembleFilter

_DEFAULT_GAIN = ChordGain()

# The variance of h along a gap that may be ignored, as a share of the increment's noise.
_SMOOTH = 0.05


@final
class FeedbackParticleFilter(AbstractEnsembleFilter):
    """Equally weighted particles, steered by a gain K and never resampled.

    An increment moves them by K ∘ (dZ − (h + ĥ)/2 dt), in Stratonovich's sense. A sampled
    observation is taken in by Bayes' rule: with `ChordGain` in closed form on a mixture, and with
    any other gain along a flow in pseudo-time. A `DistributionSensor` takes the closed form.

    With `look_back`, a sampled observation updates the previous particles and their noise, which
    are then forecast again. With None, `ChordGain` does so on rows where the dynamics bend the
    ensemble, and other gains do not.

    Before each update, deviations from the mean are multiplied by `inflation`. With `rotate`, the
    particles are mixed at random after it, keeping their mean and covariance: that stops a flow
    without process noise from growing outliers, but erases separate modes.
    """

    n_particles: int = eqx.field(static=True)
    gain: AbstractGain
    inflation: Float[Array, ""]
    rotate: bool = eqx.field(static=True)
    look_back: bool | None = eqx.field(static=True)

    revision: ClassVar[int] = 3

    def __init__(
        self,
        n_particles: int,
        gain: AbstractGain = _DEFAULT_GAIN,
        inflation: Numbers = 1.0,
        rotate: bool = False,
        look_back: bool | None = None,
    ):
        self.n_particles = arguments.count(n_particles, "n_particles", least=2)
        require_gain(gain)
        self.gain, self.rotate = gain, bool(rotate)
        self.inflation = arguments.bounded(inflation, "inflation", 0)
        self.look_back = choice(look_back)

    def learnable(self, setting: Setting) -> dict[str, object]:
        return {"gain": self.gain} | super().learnable(setting)

    def predict(self, belief: Belief, row: Row) -> Forecast:
        mixes = isinstance(_split(self.gain)[0], ChordGain) and not row.model.continuous
        return mixing.predict(belief, row) if mixes else super().predict(belief, row)

    def _correct(self, prior: Forecast, innovation: Innovation, row: Row) -> Update:
        gain, observation = self.gain.for_steering(), innovation.observation
        particles, closed = particles_of(prior.belief), self._closed_form(observation, row)
        capped = steps = jnp.int32(0)
        if row.model.continuous:
            particles, capped, stiff, pending = _take_increment(gain, prior, innovation)
            # An increment too informative for one step is the same as a sampled observation.
            if closed is not None:
                particles = only_if(
                    stiff,
                    lambda: closed.move(prior, Likelihood.of(prior, innovation, row), row)[0],
                    particles,
                )
            else:
                particles, also_capped, steps = flow(gain, pending, particles, stiff)
                capped += also_capped
            log_density = innovation.gaussian_log_density()
            return Update(Ensemble(particles), log_density, innovation, capped, steps)

        if closed is not None:
            return closed.update(prior, innovation, row)
        if self.look_back:
            causes = mixing.Mixing(True, True, self.inflation).causes(prior, row)
            particles, capped, steps = flow_looking_back(gain, observation, particles, causes, row)
        else:
            particles, capped, steps = flow(gain, observation, particles, observation.present.any())
        log_density = innovation.mixture_log_density()
        return Update(Ensemble(particles), log_density, innovation, capped, steps)

    def _closed_form(self, observation: Observation, row: Row) -> mixing.Mixing | None:
        """The mixture update, if it is where the gain's flow would lead."""
        gain, locality = _split(self.gain)
        locality = None if mixing.is_joint(row.model) else locality
        # Correlated noise cannot be shared out between parts; the flow needs only the gain.
        if locality is not None and observation.correlated:
            return None
        found = mixing.Mixing(True, self.look_back, self.inflation, locality=locality)
        if isinstance(gain, ChordGain):
            return found._replace(least=gain.bandwidth, hedge=gain.hedge)
        given = isinstance(row.model.sensor, TracedSensor)
        if isinstance(gain, ConstantGain) and not _only_weights(row.model):
            plain = found._replace(least=jnp.ones((), row.t.dtype), hedge=False, adaptive=False)
            return plain if given or (self.look_back and not row.model.continuous) else None
        return found if given else None

    def _unused(self, model: Model) -> Iterator[str]:
        yield from mixing.unused(model, self.look_back, _split(self.gain)[1])
        gain = _split(self.gain)[0]
        fits = ChordGain if _only_weights(model) else ChordGain | ConstantGain
        if isinstance(model.sensor, TracedSensor) and not isinstance(gain, fits):
            yield (
                f"{type(gain).__name__} needs a DiscreteSensor or a ContinuousSensor. This sensor "
                "is taken in by the default gain's update instead."
            )


def _only_weights(model: Model) -> bool:
    return (sensor := general_sensor(model)) is not None and sensor.split is None


def _split(gain: AbstractGain) -> tuple[AbstractGain, Locality]:
    return (gain.gain, gain) if isinstance(gain, Blockwise | Localized) else (gain, None)


def _take_increment(
    gain: AbstractGain, prior: Forecast, innovation: Innovation
) -> tuple[Array, Array, Array, Observation]:
    """The particles and their capped moves; and whether an observation is left to the flow."""
    particles, observation = particles_of(prior.belief), innovation.observation
    pending = observation.present.any()
    if prior.history is not None:
        # Over a long gap the increment depends on the whole path. No function of the last
        # state can stand for it, so the particles are regressed on their own integrals.
        offset, scatter = centre(prior.history)
        before = particles
        rough = jnp.max(jnp.mean(observation.whiten(scatter) ** 2, 1)) > _SMOOTH
        particles = only_if(rough, lambda: square_root_update(before, innovation), before)
        observation = observation._replace(y=observation.y - offset)
        pending &= ~rough
    return *feed_back(gain, innovation, particles, pending), observation
