"""A whole state-space model."""

from collections.abc import Callable
from typing import cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments import arguments
from .._arguments.learnable import Learnable
from .._types import Indices, Inputs, Numbers
from .dynamics import AbstractDynamics, Transition
from .functions import Function, evaluate, function
from .prior import AbstractPrior, DistributionPrior
from .protocols import CanSample
from .sde import SDE
from .sensors import AbstractGaussianSensor, AbstractSensor
from .simulator import Simulator
from .traced_sensor import TracedSensor


@final
class Model(Learnable):
    """A prior, dynamics and a sensor. `angles` lists the state components on a circle (radians).

    `prior` may be any distribution that can be sampled. `constrain(x)` maps a state to the nearest
    allowed one.
    """

    prior: AbstractPrior
    dynamics: AbstractDynamics
    sensor: AbstractSensor
    angles: tuple[int, ...] = eqx.field(static=True)
    constrain: Function | None

    def __init__(
        self,
        prior: AbstractPrior | CanSample,
        dynamics: AbstractDynamics,
        sensor: AbstractSensor,
        angles: Indices = (),
        constrain: Callable[[Array], Numbers] | None = None,
    ):
        arguments.require_instance(
            prior, CanSample, "prior", "a Gaussian, Samples or a distribution"
        )
        arguments.require_instance(
            dynamics, AbstractDynamics, "dynamics", "an SDE, a Transition or a Simulator"
        )
        arguments.require_instance(
            sensor, AbstractSensor, "sensor", "a sensor, such as DiscreteSensor"
        )
        self.prior = prior if isinstance(prior, AbstractPrior) else DistributionPrior(prior)
        self.dynamics, self.sensor = dynamics, sensor
        self.angles = arguments.indices(angles, "angles")
        arguments.require_within(self.angles, self.dim, "angles")
        if isinstance(dynamics, Simulator):
            arguments.require_within(dynamics.reset, self.dim, "reset")
        self.constrain = None if constrain is None else function(constrain, "constrain", ("x",))

    @property
    def dim(self) -> int:
        return self.prior.form().shape[0]

    @property
    def dtype(self) -> np.dtype:
        return self.prior.form().dtype

    @property
    def continuous(self) -> bool:
        """Whether `ys` are increments."""
        return isinstance(self.sensor, AbstractGaussianSensor) and self.sensor.continuous


def require_model(model: object) -> Model:
    arguments.require_instance(model, Model, "model", "a Model")
    return cast(Model, model)


def blank(model: Model) -> Float[Array, " d"]:
    """A state for what needs only its shape and precision."""
    return jnp.zeros(model.dim, model.dtype)


def sensor_of(model: Model) -> AbstractGaussianSensor | TracedSensor:
    """A traced model's sensor, which is one of these."""
    assert isinstance(model.sensor, AbstractGaussianSensor | TracedSensor)
    return model.sensor


def general_sensor(model: Model) -> TracedSensor | None:
    """A traced model's sensor, unless it only adds Gaussian noise."""
    sensor = model.sensor
    return sensor if isinstance(sensor, TracedSensor) and not sensor.gaussian else None


def max_step(model: Model) -> Float[Array, ""] | None:
    return model.dynamics.max_step if isinstance(model.dynamics, SDE | Simulator) else None


def has_gaussian_noise(model: Model) -> bool:
    """Whether the form of the dynamics' noise is known. Other dynamics may do anything with it."""
    return isinstance(model.dynamics, SDE | Transition)


def gaussian_sensor(model: Model) -> AbstractGaussianSensor:
    assert isinstance(model.sensor, AbstractGaussianSensor)
    return model.sensor


def reading_size(model: Model, t: Array, u: Inputs) -> int:
    return sensor_of(model).size(t, blank(model), u)


def constrained(model: Model, states: Float[Array, "d *N"]) -> Float[Array, "d *N"]:
    """The nearest allowed state, or that of each column."""
    f = model.constrain
    if f is None:
        return states

    def one(x: Array) -> Array:
        allowed = jnp.atleast_1d(evaluate(f, "constrain", x.dtype, x))
        if allowed.shape != x.shape:
            raise ValueError(
                f"`constrain` must return the state's shape {x.shape}, but it returned shape "
                f"{allowed.shape}."
            )
        return allowed

    return one(states) if states.ndim == 1 else jax.vmap(one, 1, 1)(states)
