"""What a way to assimilate an observation provides."""

import abc

import equinox as eqx
from jaxtyping import Array, Bool, Float

from .._rows.beliefs import Belief, Forecast, Update
from .._rows.forecasting import ensemble_forecast
from .._rows.likelihood import AbstractLikelihood
from .._rows.row import Row


class AbstractUpdate(eqx.Module):
    """For equally weighted particles."""

    def predict(self, belief: Belief, row: Row) -> Forecast:
        return ensemble_forecast(belief, row)

    @abc.abstractmethod
    def __call__(self, likelihood: AbstractLikelihood) -> Update:
        """Assimilate the observation. The forecast has been inflated already."""


class AbstractSampledUpdate(AbstractUpdate):
    """Bayes' rule for an observation of any sharpness."""

    @abc.abstractmethod
    def take_increment(
        self,
        needed: Bool[Array, ""],
        particles: Float[Array, "d N"],
        likelihood: AbstractLikelihood,
    ) -> Update:
        """Assimilate an increment as a sample dZ/dt if `needed`, and else keep `particles`.

        Where it is needed, they are still those of the forecast.
        """
