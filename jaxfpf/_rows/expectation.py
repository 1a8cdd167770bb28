"""What a forecast expects of the reading."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._model import covariance
from .._model.model import Model, blank
from .._model.sensors import DiscreteSensor
from .._model.stand_ins import TracedSensor
from .._numerics import angles
from .._xla.fusion import total
from .beliefs import Ensemble, Forecast, GaussianBelief, WeightedEnsemble, moments, weights_of
from .innovation import Innovation
from .observation import Observation, mean_reading
from .row import Row
from .transforms import unscented

Transform: TypeAlias = Callable[
    [Callable[..., PyTree], list[GaussianBelief]], tuple[PyTree, PyTree]
]


def sigma_points(model: Model) -> Transform:
    return functools.partial(unscented, on_circle=model.angles)


def expected_values(forecast: Forecast, observation: Observation) -> Float[Array, "m N"]:
    """What each particle expects to be measured."""
    assert not isinstance(forecast.belief, GaussianBelief)
    values = observation.values(forecast.belief.particles)
    return values if forecast.history is None else values + forecast.history


def expectation(forecast: Forecast, row: Row, transform: Transform | None = None) -> Innovation:
    """The factor's first columns go with those of the belief's own factor."""
    belief = forecast.belief
    if isinstance(belief, GaussianBelief):
        return _of_gaussian(belief, forecast.history, row, transform or sigma_points(row.model))
    weights = weights_of(belief)
    observation = row.observation(belief.particles, weights).around(belief.particles, weights)
    values = expected_values(forecast, observation)
    if isinstance(belief, WeightedEnsemble):
        return Innovation(observation, *moments(belief._replace(particles=values)))
    return Innovation(observation, *moments(Ensemble(values)))


def _of_gaussian(
    belief: GaussianBelief, integral: GaussianBelief | None, row: Row, transform: Transform
) -> Innovation:
    model, h = row.model, mean_reading(row.model, row.entry)
    if integral is not None:
        predicted, factor = integral
    else:
        on_circle = getattr(model.sensor, "angles", ())
        middle = lax.stop_gradient(h(belief.mean)) if on_circle else 0.0
        predicted, factor = transform(lambda x: angles.wrap(h(x), on_circle, middle), [belief])

    if isinstance(model.sensor, DiscreteSensor):
        cov = model.sensor.cov_at(row.t, blank(model), row.u)
        observation = Observation.with_noise(model, row.entry, _above_zero(cov, predicted, factor))
    elif isinstance(sensor := model.sensor, TracedSensor):
        variance = transform(lambda x: sensor.summary(row.t, x, row.u)[1], [belief])[0]
        cov = _above_zero(jnp.maximum(variance, 0), predicted, factor)
        observation = Observation.with_noise(model, row.entry, cov)
    else:
        observation = row.observation(belief.mean[:, None])
    return Innovation(observation.near(predicted), predicted, factor)


def _above_zero(cov: Array, predicted: Float[Array, " m"], factor: Float[Array, "m k"]) -> Array:
    """Whitening divides by the noise. This much in place of none changes only the last third of
    the digits, and leaves the first third of the derivative's."""
    form = np.finfo(cov.dtype)
    floor = float(form.eps) ** (2 / 3) * total(factor**2) + (float(form.eps) * predicted) ** 2
    return covariance.floored(cov, lax.stop_gradient(floor) + float(form.tiny) ** 0.5)
