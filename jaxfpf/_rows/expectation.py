"""What a forecast expects of the reading."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._model import covariance
from .._model.model import Model, blank, general_sensor, sensor_of
from .._numerics import angles
from .._xla.fusion import total
from .beliefs import Forecast, GaussianBelief, moments, weights_of
from .curves import Curves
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
    belief, transform = forecast.belief, transform or sigma_points(row.model)
    if isinstance(belief, GaussianBelief):
        found = _of_gaussian(belief, forecast.integral, row, transform)
    else:
        weights = weights_of(belief)
        observation = row.observation(belief.particles, weights).around(belief.particles, weights)
        values = expected_values(forecast, observation)
        found = Innovation(observation, *moments(belief._replace(particles=values)))
    if (sensor := general_sensor(row.model)) is None or sensor.split is None:
        return found

    def predictor(x: Array) -> Array:
        return sensor.predictor(row.t, x, row.u)

    if isinstance(belief, GaussianBelief):
        mean, factor = _through(predictor, belief, sensor.angles, transform)
    else:
        values = angles.gather(jax.vmap(predictor, 1, 1)(belief.particles), sensor.angles, weights)
        mean, factor = moments(belief._replace(particles=values))
    curves = Curves.of(sensor, row, found.mean, mean, factor)
    return found._replace(curves=curves, scores=curves.scores())


def _through(
    f: Callable[[Array], Array],
    belief: GaussianBelief,
    on_circle: tuple[int, ...],
    transform: Transform,
) -> tuple[Float[Array, " m"], Float[Array, "m k"]]:
    middle = lax.stop_gradient(f(belief.mean)) if on_circle else 0.0
    return transform(lambda x: angles.wrap(f(x), on_circle, middle), [belief])


def _of_gaussian(
    belief: GaussianBelief, integral: GaussianBelief | None, row: Row, transform: Transform
) -> Innovation:
    model, h = row.model, mean_reading(row.model, row.entry)
    if integral is not None:
        predicted, factor = integral
    else:
        predicted, factor = _through(h, belief, sensor_of(model).angles, transform)

    if model.continuous:
        observation = row.observation(belief.mean[:, None])
    elif (sensor := general_sensor(model)) is None:
        cov = sensor_of(model).cov_at(row.t, blank(model), row.u)
        observation = Observation.with_noise(model, row.entry, _above_zero(cov, predicted, factor))
    else:
        variance = transform(lambda x: sensor.summary(row.t, x, row.u)[1], [belief])[0]
        cov = _above_zero(jnp.maximum(variance, 0), predicted, factor)
        observation = Observation.with_noise(model, row.entry, cov)
    return Innovation(observation.near(predicted), predicted, factor)


def _above_zero(cov: Array, predicted: Float[Array, " m"], factor: Float[Array, "m k"]) -> Array:
    """Whitening divides by the noise. This much in place of none changes only the last third of
    the digits, and leaves the first third of the derivative's."""
    form = np.finfo(cov.dtype)
    floor = float(form.eps) ** (2 / 3) * total(factor**2) + (float(form.eps) * predicted) ** 2
    return covariance.floored(cov, lax.stop_gradient(floor) + float(form.tiny) ** 0.5)
