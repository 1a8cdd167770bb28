"""A whole state-space model."""

from typing import Any, final

import equinox as eqx

from .._numerics import arguments
from . import captured
from .dynamics import SDE, Transition
from .prior import Gaussian
from .sensors import ContinuousSensor, DiscreteSensor


@final
class Model(eqx.Module):
    """A prior, dynamics and a sensor. `angles` lists the state components on a circle (radians)."""

    prior: Gaussian
    dynamics: SDE | Transition
    sensor: ContinuousSensor | DiscreteSensor
    angles: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, prior: Any, dynamics: Any, sensor: Any, angles: Any = ()):
        arguments.require_instance(prior, Gaussian, "prior", "a Gaussian")
        arguments.require_instance(dynamics, SDE | Transition, "dynamics", "an SDE or a Transition")
        arguments.require_instance(
            sensor,
            ContinuousSensor | DiscreteSensor,
            "sensor",
            "a ContinuousSensor or a DiscreteSensor",
        )
        self.prior, self.dynamics, self.sensor = prior, dynamics, sensor
        self.angles = arguments.indices(angles, "angles")
        arguments.require_within(self.angles, self._dim, "angles")

    def _functions(self) -> list[tuple[str, Any]]:
        """The user's functions, each with its argument's name."""
        fields = (item for part in (self.dynamics, self.sensor) for item in vars(part).items())
        return [(name, f) for name, f in fields if callable(f)]

    @property
    def _dim(self) -> int:
        return len(self.prior.mean)

    @property
    def _dtype(self) -> Any:
        return self.prior.mean.dtype

    @property
    def _continuous(self) -> bool:
        return isinstance(self.sensor, ContinuousSensor)


def require_model(model: Any) -> None:
    """Refuse anything else, and make sure that no program holds its functions' stale values."""
    arguments.require_instance(model, Model, "model", "a Model")
    for _, f in model._functions():
        captured.refresh(f)
