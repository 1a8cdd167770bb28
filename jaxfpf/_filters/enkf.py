"""The ensemble Kalman filter."""

from collections.abc import Iterator
from typing import ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arguments import arguments
from .._arguments.learnable import Setting
from .._data.audit import Needs
from .._gains.batches import in_batches
from .._gains.constant import ConstantGain
from .._gains.localized import Localized
from .._model.model import Model
from .._model.traced_sensor import TracedSensor
from .._numerics.linalg import safe_sqrt
from .._numerics.moments import centre
from .._numerics.random import Purpose
from .._rows.beliefs import Ensemble, Forecast, Update, particles_of
from .._rows.innovation import Innovation
from .._rows.likelihood import Likelihood
from .._rows.observation import Observation
from .._rows.row import Row
from .._types import Numbers
from .._updates.kalman import square_root_update
from .ensemble import AbstractEnsembleFilter


@final
class EnsembleKalmanFilter(AbstractEnsembleFilter):
    """Each member moves by the ensemble's Kalman gain times its own perturbed innovation.

    With `square_root`, the deviations are contracted by the symmetric transform instead, and no
    noise is drawn. Before each update, deviations from the mean are multiplied by `inflation`.
    With `rotate`, the members are mixed at random after it, keeping their mean and covariance.
    With `localization`, a Localized(ConstantGain(), …), each state gets its own analysis, in which
    a sensor's variance is divided by the taper.
    """

    n_particles: int = eqx.field(static=True)
    inflation: Float[Array, ""]
    square_root: bool = eqx.field(static=True)
    rotate: bool = eqx.field(static=True)
    localization: Localized | None

    needs: ClassVar[Needs] = Needs(moments=True, fractions=True)
    revision: ClassVar[int] = 3

    def __init__(
        self,
        n_particles: int,
        inflation: Numbers = 1.0,
        square_root: bool = False,
        rotate: bool = False,
        localization: Localized | None = None,
    ):
        self.n_particles = arguments.count(n_particles, "n_particles", least=2)
        self.inflation = arguments.bounded(inflation, "inflation", 0)
        self.square_root, self.rotate = bool(square_root), bool(rotate)
        if localization is not None:
            example = "Localized(ConstantGain(), …)"
            arguments.require_instance(localization, Localized, "localization", example)
            arguments.require_instance(
                localization.gain, ConstantGain, "localization.gain", "ConstantGain()"
            )
        self.localization = localization

    def learnable(self, setting: Setting) -> dict[str, object]:
        own = {} if self.localization is None else {"localization": self.localization}
        return own | super().learnable(setting)

    def _locality(self) -> Localized | None:
        return self.localization

    def _unused(self, model: Model) -> Iterator[str]:
        sensor = model.sensor
        if (
            self.localization
            and isinstance(sensor, TracedSensor)
            and sensor.gaussian
            and sensor.joint
        ):
            yield (
                "`localization` tapers these readings after whitening, so a correlation between "
                "them reaches beyond the radius. If there is none, use a Normal distribution."
            )

    def _correct(self, forecast: Forecast, innovation: Innovation, row: Row) -> Update:
        particles, n = particles_of(forecast.belief), self.n_particles
        likelihood = Likelihood.of(forecast, innovation, row, jointly=self.localization is None)
        given = isinstance(row.model.sensor, TracedSensor)
        if self.localization is not None and innovation.observation.correlated and not given:
            raise ValueError("`localization` needs the sensor's `cov` as a scalar or a diagonal.")
        noise = row.stream.normal(Purpose.SENSOR, innovation.factor.shape, particles.dtype)
        noise = centre(noise)[1] * (n / (n - 1)) ** 0.5
        analyse = self._analyse if self.localization is None else self._analyse_locally
        moved = analyse(particles, likelihood.gaussian, noise)
        return Update(Ensemble(moved), likelihood.gaussian_log_density(), innovation)

    def _analyse(
        self, particles: Float[Array, "d N"], innovation: Innovation, noise: Float[Array, "m N"]
    ) -> Float[Array, "d N"]:
        if self.square_root:
            return square_root_update(particles, innovation)
        root_n = self.n_particles**0.5
        residuals = innovation.residual[:, None] - innovation.whitened * root_n + noise
        return particles + innovation.correct(centre(particles)[1] / root_n, residuals)

    def _analyse_locally(
        self, particles: Float[Array, "d N"], innovation: Innovation, noise: Float[Array, "m N"]
    ) -> Float[Array, "d N"]:
        assert self.localization is not None
        sensors, taper = self.localization.nearby(len(particles), len(noise))
        residual, whitened = innovation.residual, innovation.whitened

        def one(state: tuple[Array, Array, Array]) -> Array:
            x, near, share = state
            scale, ones = safe_sqrt(share), jnp.ones_like(share)
            unit = Observation(lambda x: x, scale * residual[near], ones > 0, ones, (), ones[0])
            local = Innovation(unit, 0 * ones, scale[:, None] * whitened[near])
            return self._analyse(x[None], local, noise[near])[0]

        cost = 8 * self.n_particles * (self.n_particles + taper.shape[1])
        return in_batches(one, (particles, sensors, taper), cost)
