"""The feedback particle filter as a differentiable JAX library."""

from . import problems
from ._drivers.evaluate_gain import evaluate_gain
from ._drivers.run import run
from ._drivers.simulate import simulate
from ._filters.bootstrap import BootstrapParticleFilter
from ._filters.ekf import ExtendedKalmanFilter
from ._filters.enkf import EnsembleKalmanFilter
from ._filters.feedback import FeedbackParticleFilter
from ._gains.chord import ChordGain
from ._gains.constant import ConstantGain
from ._gains.decomposition import DecompositionGain
from ._hermite.polynomial import Polynomial
from ._model.dynamics import SDE, Transition
from ._model.model import Model
from ._model.prior import Gaussian
from ._model.sensors import ContinuousSensor, DiscreteSensor

__all__ = [
    "SDE",
    "BootstrapParticleFilter",
    "ChordGain",
    "ConstantGain",
    "ContinuousSensor",
    "DecompositionGain",
    "DiscreteSensor",
    "EnsembleKalmanFilter",
    "ExtendedKalmanFilter",
    "FeedbackParticleFilter",
    "Gaussian",
    "Model",
    "Polynomial",
    "Transition",
    "evaluate_gain",
    "problems",
    "run",
    "simulate",
]
