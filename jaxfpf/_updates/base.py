"""What a way to take in a reading provides."""

import abc

import equinox as eqx
from jaxtyping import Array, Bool

from .._rows.beliefs import Belief, Forecast, Update
from .._rows.forecasting import ensemble_forecast
from .._rows.innovation import Innovation
from .._rows.row import Row


class AbstractUpdate(eqx.Module):
    """For equally weighted particles."""

    def predict(self, belief: Belief, row: Row) -> Forecast:
        return ensemble_forecast(belief, row)

    @abc.abstractmethod
    def __call__(self, forecast: Forecast, innovation: Innovation, row: Row) -> Update:
        """The update of a forecast that has been inflated, and that expects `innovation`."""


class AbstractSampledUpdate(AbstractUpdate):
    """Bayes' rule for a reading of any sharpness."""

    @abc.abstractmethod
    def take_increment(
        self, needed: Bool[Array, ""], forecast: Forecast, innovation: Innovation, row: Row
    ) -> Update:
        """The update by an increment, as a sample dZ/dt, if `needed`; else the forecast's own."""
