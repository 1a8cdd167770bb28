"""One row's measurement: the one place that masks missing values and whitens the noise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._data.rows import Entry
from .._hermite.polynomial import Polynomial
from .._model import covariance
from .._model.model import Model, blank, general_sensor, sensor_of
from .._model.traced_sensor import TracedSensor
from .._numerics import angles
from .._numerics.linalg import cholesky, column, diagonal, solve_lower
from .._xla.fusion import row_total


def mean_reading(model: Model, row: Entry) -> Callable[[Array], Array]:
    """h, or the mean of any other sensor, as a function of the state alone."""
    sensor = sensor_of(model)
    if isinstance(sensor, TracedSensor):
        return lambda x: sensor.summary(row.t, x, row.u)[0]
    return sensor.bind(row.t, row.u)


class Observation(NamedTuple):
    """y = h(x) + noise. An increment dZ appears as the rate dZ/dt, with noise cov/dt."""

    h: Callable[[Array], Array]
    y: Array  # zero where missing
    present: Array
    root: Array  # of the noise: (m,) or lower triangular, and the identity where missing
    angles: tuple[int, ...]
    duration: Array  # dt for an increment, else 1
    variance: Array | float = 1.0  # of each component's noise, also where it is missing

    @staticmethod
    def of(model: Model, row: Entry, states: Array, weights: Array | None = None) -> "Observation":
        """Any other noise is replaced by a Gaussian one of its mean variance at `states` (d, N)."""
        if (sensor := general_sensor(model)) is None:
            cov = sensor_of(model).cov_at(row.t, blank(model), row.u)
            return Observation.with_noise(model, row, cov)
        variances = jax.vmap(lambda x: sensor.summary(row.t, x, row.u)[1], 1, 1)(states)
        least = float(np.finfo(states.dtype).tiny) ** 0.5
        return Observation.with_noise(model, row, jnp.average(variances, 1, weights) + least)

    @staticmethod
    def with_noise(model: Model, row: Entry, cov: Array) -> "Observation":
        size, present = len(row.y), ~jnp.isnan(row.y)
        duration = row.gap if model.continuous else jnp.ones_like(row.gap)
        cov = cov / duration
        variance = jnp.broadcast_to(covariance.variances(cov), size)
        if cov.ndim == 2:
            kept = present[:, None] & present[None]
            root = cholesky(jnp.where(kept, cov, jnp.eye(size, dtype=cov.dtype)))
        else:
            root = jnp.sqrt(jnp.where(present, cov, 1))
        y = jnp.where(present, row.y, 0) / duration
        on_circle = getattr(model.sensor, "angles", ())
        return Observation(
            mean_reading(model, row), y, present, root, on_circle, duration, variance
        )

    @property
    def correlated(self) -> bool:
        return self.root.ndim == 2

    @property
    def pivots(self) -> Float[Array, " m"]:
        """Each component's noise, given that of those before it."""
        return diagonal(self.root) if self.correlated else self.root

    @property
    def log_normaliser(self) -> Float[Array, ""]:
        """The log density, in the units of the user's `ys`, of noise that is exactly zero."""
        logs = jnp.log(self.pivots * self.duration) + math.log(math.tau) / 2
        return -jnp.sum(jnp.where(self.present, logs, 0))

    def values(self, particles: Float[Array, "d N"]) -> Float[Array, "m N"]:
        return jax.vmap(self.h, 1, 1)(particles)

    def whiten(self, residual: Float[Array, "m *n"]) -> Float[Array, "m *n"]:
        """R^(−1/2) residual on the components that are present, and zero on the others."""
        residual = jnp.where(column(self.present, residual), residual, 0)
        if self.correlated:
            return solve_lower(self.root, residual)
        return residual * column(1 / self.root, residual)

    def decorrelate(self, residual: Float[Array, "m *n"]) -> Float[Array, "m *n"]:
        """The same times `pivots`, without dividing by a noise that may be nearly zero."""
        residual = jnp.where(column(self.present, residual), residual, 0)
        return solve_lower(self.root / self.pivots[None], residual) if self.correlated else residual

    def weigh(self, whitened: Float[Array, "m *n"]) -> Float[Array, "m *n"]:
        """The transpose of `whiten`, so that weigh(whiten(r)) = R⁻¹r."""
        if self.correlated:
            return solve_lower(self.root, whitened, transpose=True)
        return whitened * column(1 / self.root, whitened)

    def log_density(self, values: Float[Array, "m N"]) -> Float[Array, " N"]:
        """Of y, for each column of `values` taken as h."""
        residuals = angles.wrap(self.y[:, None] - values, self.angles)
        return self.log_normaliser - row_total(self.whiten(residuals) ** 2) / 2

    def near(self, predicted: Float[Array, " m"]) -> "Observation":
        """With the circle cut opposite `predicted`, so that y − h needs no more wrapping."""
        if not self.angles:
            return self

        def h(x: Array) -> Array:
            return angles.wrap(self.h(x), self.angles, predicted)

        # A polynomial has no jumps of its own, and stays one for the gains that solve it exactly.
        return self._replace(
            h=self.h if isinstance(self.h, Polynomial) else h,
            y=angles.wrap(self.y, self.angles, predicted),
        )

    def around(self, particles: Float[Array, "d N"], weights: Array | None = None) -> "Observation":
        """`near` what an ensemble predicts."""
        if not self.angles:
            return self
        values = self.values(particles)
        if not isinstance(self.h, Polynomial):
            values = angles.gather(values, self.angles, weights)
        return self.near(jnp.average(values, 1, weights))
