"""Looking back: a forecast as a function of where it started and of the noise that it met."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._hermite.polynomial import Polynomial
from .._model.dynamics import Transition
from .._model.freezing import is_noiseless
from .._model.functions import Linear
from .._model.model import Model, constrained, general_sensor, sensor_of
from .._model.prior import Gaussian
from .._model.sde import SDE
from .._model.traced_sensor import TracedSensor
from .._numerics import angles
from .._numerics.factoring import whitened
from .._numerics.linalg import inner, matmul, safe_inverse
from .._numerics.moments import centre, spread
from .._rows.row import Row
from .._tracing.traced import Traced

# The share of the forecast's variances, summed, that a regression on its start may leave.
_BENT = 0.002
# Beyond this, a look back takes a third stage.
_FOLDED = 1.0
# Noise below this share of the forecast's spread is not worth a dimension; it may be rounding.
_FAINT = 0.03
# Once a gap renews this share of the variance, an error is soon forgotten.
_RENEWED = 0.03


class Causes(NamedTuple):
    """forecast = drift(start) + noise + faint, where drift is the crossing without noise.

    That defines the noise, so it holds for any number of substeps and any kind of noise.
    """

    parts: Float[Array, "c d N"]  # the start, and the noise if the model has any
    faint: Float[Array, "d N"]
    bend: Float[Array, ""]
    """The shares of the forecast's variances that drift adds beyond a linear map, summed."""

    @staticmethod
    def of(start: Float[Array, "d N"], forecast: Float[Array, "d N"], row: Row) -> "Causes":
        scale, noise = spread(centre(forecast)[1]), jnp.zeros_like(forecast)
        parts, faint = start[None], noise
        if not is_noiseless(row.model):
            noise = angles.wrap(forecast - _drift(start, row), row.model.angles)
            counts = (spread(centre(noise)[1]) > _FAINT * scale)[:, None]
            parts, faint = (
                jnp.stack([start, jnp.where(counts, noise, 0)]),
                jnp.where(counts, 0, noise),
            )
        return Causes(parts, faint, jnp.where(row.dt > 0, _bend(start, forecast - noise, scale), 0))

    @property
    def bent(self) -> Bool[Array, ""]:
        return self.bend > _BENT

    @property
    def linear(self) -> Float[Array, ""]:
        """From 1 down to 0 as the forecast bends."""
        return 1 / (1 + (self.bend / _BENT) ** 2)

    @property
    def stages(self) -> Int[Array, ""]:
        """In how many equal shares to take in the likelihood, each with a new forecast."""
        return jnp.int32(2) + (self.bend > _FOLDED)

    def ahead(self, parts: Float[Array, "c d N"], row: Row) -> Float[Array, "d N"]:
        """The forecast from other starts and noises."""
        return constrained(row.model, sum(parts[1:], _drift(parts[0], row)) + self.faint)


def _bend(
    start: Float[Array, "d N"], end: Float[Array, "d N"], scale: Float[Array, " d"]
) -> Float[Array, ""]:
    d, n = start.shape
    if n <= d + 2:
        # A regression would explain anything.
        return jnp.ones((), start.dtype)
    z, end = whitened(centre(start)[1])[1], centre(end)[1]
    left = spread(end - matmul(inner(end, z) / n, z)) * safe_inverse(scale)
    return jnp.sum(left**2) * (n - 1) / (n - 1 - d)


def memory(start: Float[Array, "d N"], forecast: Float[Array, "d N"]) -> Float[Array, ""]:
    """Near 1 if the forecast is a linear image of its start, and near 0 if the gap renews it."""
    d, n = start.shape
    if n <= d + 2:
        return jnp.zeros((), start.dtype)
    renewed = _bend(start, forecast, spread(centre(forecast)[1])) / d
    return 1 / (1 + (renewed / _RENEWED) ** 2)


def _drift(start: Float[Array, "d N"], row: Row) -> Float[Array, "d N"]:
    return row.cross(start, balanced=False, noisy=False).particles


def may_bend(model: Model) -> bool:
    """False if the dynamics are linear as written, so that looking back need not be compiled."""
    if isinstance(model.dynamics, SDE):
        return not _is_affine(model.dynamics.drift)
    return not (isinstance(model.dynamics, Transition) and _is_affine(model.dynamics.step))


def may_curve(model: Model) -> bool:
    """The same for the sensor's mean, or its predictor if it is not Gaussian."""
    sensor = sensor_of(model)
    return not (sensor.linear if isinstance(sensor, TracedSensor) else _is_affine(sensor.h))


def stays_gaussian(model: Model) -> bool:
    """Whether the model as written is linear and Gaussian, so that every posterior is too."""
    diffusion = getattr(model.dynamics, "diffusion", None)
    additive = not diffusion.reads(1) if isinstance(diffusion, Traced) else not callable(diffusion)
    wraps = model.angles or getattr(model.sensor, "angles", ())
    plain = isinstance(model.prior, Gaussian) and model.constrain is None and not wraps
    plain &= general_sensor(model) is None
    return plain and additive and not may_bend(model) and not may_curve(model)


def _is_affine(f: object) -> bool:
    if isinstance(f, Polynomial):
        return f.table.degree <= 1
    return isinstance(f, Linear) or (isinstance(f, Traced) and f.is_affine())


def choice(look_back: object) -> bool | None:
    if look_back is not None and not isinstance(look_back, bool | np.bool_):
        raise TypeError(f"`look_back` must be True, False or None, but got {look_back!r}.")
    return None if look_back is None else bool(look_back)
