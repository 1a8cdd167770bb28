"""What is measured."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
from jaxtyping import Array

from .._hermite.polynomial import Polynomial
from .._numerics import arguments
from . import covariance
from .functions import evaluate, function, vector


class AbstractSensor(eqx.Module):
    h: Any
    cov: Any
    angles: tuple[int, ...] = eqx.field(static=True)

    def _bind(self, t: Any, u: Any) -> Callable[[Array], Array]:
        """h as a function of the state alone."""
        if isinstance(self.h, Polynomial):
            return self.h
        return lambda x: vector(self.h, "h", t, x, u)

    def _size(self, t: Any, x: Array, u: Any) -> int:
        size = jax.eval_shape(lambda: self._bind(t, u)(x)).shape[0]
        arguments.require_within(self.angles, size, "angles")
        return size

    def _cov(self, t: Any, x: Array, u: Any) -> Array:
        cov = evaluate(self.cov, "cov", x.dtype, t, u)
        covariance.require_size(cov, self._size(t, x, u), "cov", "`h`")
        return cov


def _noise(cov: Any) -> Any:
    if callable(cov):
        return function(cov, "cov", ("t", "u"))
    return covariance.covariance(cov, "cov", definite=True)


@final
class ContinuousSensor(AbstractSensor):
    """dZ = h(t, X, u) dt + dW, with Cov dW = cov · dt.

    `ys[k]` is the increment of Z over the gap that ends at `ts[k]`, never the running total.
    `cov` is a scalar, a diagonal, a matrix, or a function (t, u) returning one.
    """

    def __init__(self, h: Any, cov: Any):
        self.h, self.cov, self.angles = function(h, "h"), _noise(cov), ()


@final
class DiscreteSensor(AbstractSensor):
    """y = h(t, x, u) + N(0, cov). `angles` lists the components of y that live on a circle.

    `cov` is a scalar, a diagonal, a matrix, or a function (t, u) returning one.
    """

    def __init__(self, h: Any, cov: Any, angles: Any = ()):
        self.h, self.cov = function(h, "h"), _noise(cov)
        self.angles = arguments.indices(angles, "angles")
