"""The ensemble form of the Rauch–Tung–Striebel smoother, for equal weights."""

import jax.numpy as jnp

from .._numerics import angles
from .._numerics.moments import centre
from .._numerics.random import Purpose
from .._rows.beliefs import Ensemble, Forecast, particles_of
from .._rows.expectation import expected_values
from .._rows.row import Row
from .regression import regress, rounding


def step_back(filtered: Ensemble, forecast: Forecast, smoothed: Ensemble, row: Row) -> Ensemble:
    """Xᵢ + G (smoothedᵢ − forecastᵢ), with G the regression of the particles on their forecasts.

    An increment over a subdivided gap says more of X than the forecast does, and so joins it.
    """
    on_circle = row.model.angles
    start = angles.gather(particles_of(forecast.previous or filtered), on_circle)
    ahead = angles.gather(particles_of(forecast.belief), on_circle)
    change = angles.wrap(smoothed.particles, on_circle, centre(ahead)[0]) - ahead
    if forecast.history is not None:
        observation = row.observation(ahead)
        misses = observation.whiten(observation.y[:, None] - expected_values(forecast, observation))
        misses += centre(row.stream.normal(Purpose.BACKWARD, misses.shape, misses.dtype))[1]
        misses = jnp.where(observation.present[:, None], misses, 0)
        ahead, change = jnp.concatenate([ahead, -misses]), jnp.concatenate([change, misses])
    return Ensemble(
        start + regress(centre(start)[1], centre(ahead)[1], change, rounding(start, 0.5))
    )
