"""What a prior, dynamics, a sensor, a gain or a filter of your own is written with."""

from ._arguments.constraints import AbstractConstraint, Covariance, Positive, Share, Unconstrained
from ._arguments.learnable import Learnable, Setting
from ._rows.beliefs import Ensemble, Forecast, GaussianBelief, Update, WeightedEnsemble
from ._rows.row import Row

__all__ = [
    "AbstractConstraint",
    "Covariance",
    "Ensemble",
    "Forecast",
    "GaussianBelief",
    "Learnable",
    "Positive",
    "Row",
    "Setting",
    "Share",
    "Unconstrained",
    "Update",
    "WeightedEnsemble",
]
