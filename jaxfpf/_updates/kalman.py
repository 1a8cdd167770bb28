"""The Kalman update."""

from jaxtyping import Array, Float

from .._numerics.moments import centre
from .._rows.innovation import KalmanSystem


def square_root_update(particles: Float[Array, "d N"], system: KalmanSystem) -> Float[Array, "d N"]:
    """The affine map that gives the ensemble the Kalman filter's mean and covariance."""
    mean, deviations = centre(particles)
    shift = system.correct(deviations / particles.shape[1] ** 0.5, system.residual)
    return (mean + shift)[:, None] + system.contract(deviations)
