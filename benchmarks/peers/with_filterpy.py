"""filterpy's extended Kalman filter, with the Jacobian written out."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from . import lorenz
from .lorenz import BETA, DT, INCREMENT_STD, RHO, SIGMA, STEP_STD, X0
from .worker import Setup

_H = np.array([[DT, 0.0, 0.0]])
_IDENTITY = np.eye(3)


class _Filter(ExtendedKalmanFilter):
    def predict_x(self, u: float = 0) -> None:
        a, b, c = self.x
        jacobian = np.array([[-SIGMA, SIGMA, 0.0], [RHO - c, -1.0, -a], [b, a, -BETA]])
        self.F = _IDENTITY + DT * jacobian
        self.x = lorenz.midpoint(self.x, np)


def ekf() -> Setup:
    def run(ys: np.ndarray, seed: int) -> np.ndarray:
        filter = _Filter(dim_x=3, dim_z=1)
        filter.x, filter.P = np.array(X0), np.eye(3)
        filter.Q, filter.R = STEP_STD**2 * np.eye(3), INCREMENT_STD**2 * np.eye(1)
        means = np.empty((len(ys), 3))
        for k, y in enumerate(ys):
            filter.predict()
            filter.update(y, lambda x: _H, _H.dot)
            means[k] = filter.x
        return means

    return Setup(run, "midpoint")
