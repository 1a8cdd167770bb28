"""Whether the precision in use can hold what the sensor is able to tell."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._hermite.polynomial import Polynomial
from .._model import covariance
from .._model.model import Model, blank, sensor_of
from .._model.traced_sensor import TracedSensor
from .._numerics import angles
from .rows import Entry

# Slopes are taken over this many of the state's last digits, so that rounding in h averages out.
_REACH = 16


def expected_reading(model: Model, row: Entry, x: Float[Array, " d"]) -> Float[Array, " m"]:
    sensor = sensor_of(model)
    if isinstance(sensor, TracedSensor):
        return sensor.summary(row.t, x, row.u)[0]
    return sensor.bind(row.t, row.u)(x) * (row.gap if model.continuous else 1)


def noise_variance(model: Model, row: Entry, x: Array) -> Array:
    """In the units of `ys`."""
    sensor = sensor_of(model)
    if isinstance(sensor, TracedSensor):
        return sensor.summary(row.t, x, row.u)[1]
    return covariance.variances(sensor.cov_at(row.t, x, row.u)) * (
        row.gap if model.continuous else 1
    )


def _exceeds_noise(model: Model, row: Entry, x: Array, error: Array) -> Bool[Array, ""]:
    """Whether `error`, in the units of `ys`, is more than the noise of a measured component."""
    variance = noise_variance(model, row, x)
    measured = True if row.y is None else ~jnp.isnan(row.y)
    return jnp.any(measured & (variance > 0) & (jnp.abs(error) > jnp.sqrt(variance)))


def reading_unresolved(model: Model, row: Entry) -> Bool[Array, ""]:
    if row.y is None:
        return jnp.asarray(False)
    return _exceeds_noise(model, row, blank(model), jnp.spacing(row.y))


def state_unresolved(model: Model, row: Entry, x: Float[Array, " d"]) -> Bool[Array, ""]:
    """Whether the last digit of x is worth more than the sensor's noise. It takes no derivative."""
    model, row, x = lax.stop_gradient((model, row, x))
    # Each direction moves the components that have one bit of their number set, or clear.
    bits = np.arange(min(max(len(x) - 1, 1).bit_length(), 3))[:, None]
    chosen = (np.arange(len(x))[None] >> bits) % 2 == 1
    digits = jnp.where(np.concatenate([chosen, ~chosen]), jnp.spacing(x)[None], 0)
    # A jump in h lies on one side at most, so the smaller slope counts.
    multiples = np.array([[1, 1 + _REACH], [-1, -1 - _REACH]], x.dtype)
    points = x[None, None, None] + multiples[..., None, None] * digits[None, None]
    values = jax.vmap(lambda x: expected_reading(model, row, x))(points.reshape(-1, len(x)))
    values = values.reshape(*points.shape[:-1], -1)
    change = angles.difference(values[:, 1], values[:, 0], getattr(model.sensor, "angles", ()))
    coarse = _exceeds_noise(model, row, x, jnp.abs(change).min(0).max(0) / _REACH)
    return coarse & ~cancelled(model, row, x)


def cancelled(model: Model, row: Entry, x: Float[Array, " d"]) -> Bool[Array, ""]:
    """Whether a polynomial's terms at x are so large that their rounding exceeds the noise."""
    h = getattr(model.sensor, "h", None)
    if not isinstance(h, Polynomial) or h.table.degree < 2:
        return jnp.asarray(False)
    size = Polynomial(jnp.abs(h.coefficients), h.table)(jnp.abs(x))
    error = float(np.finfo(x.dtype).eps) * size * (row.gap if model.continuous else 1)
    return _exceeds_noise(model, row, x, error)
