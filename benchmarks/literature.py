"""Problems from the literature."""

import jax.numpy as jnp
import numpy as np

import jaxfpf as fpf


def turn():
    """An aircraft in a turn at an unknown rate, seen by radar once a second.

    Arasaratnam and Haykin, "Cubature Kalman filters" (2009).
    """

    def step(t, x, u):
        east, v, north, w, rate = x
        along, across = jnp.sinc(rate / np.pi), rate / 2 * jnp.sinc(rate / (2 * np.pi)) ** 2
        cos, sin = jnp.cos(rate), jnp.sin(rate)
        moved = east + along * v - across * w, north + across * v + along * w
        return jnp.stack([moved[0], cos * v - sin * w, moved[1], sin * v + cos * w, rate])

    def radar(t, x, u):
        return jnp.stack([jnp.hypot(x[0], x[2]), jnp.arctan2(x[2], x[0])])

    noise = np.diag([0, 0, 0, 0, 1.75e-4])
    noise[:4, :4] = np.kron(np.eye(2), 0.1 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]]))
    prior = fpf.Gaussian([1000, 300, 1000, 0, np.radians(-3)], [100, 10, 100, 10, 1e-4])
    sensor = fpf.DiscreteSensor(radar, [100, 1e-5], angles=[1])
    return fpf.Model(prior, fpf.Transition(step, noise), sensor)


def pendulum():
    """Seen by its horizontal position every 0.01. Särkkä, "Bayesian filtering and smoothing"."""
    dynamics = fpf.SDE(lambda t, x, u: jnp.stack([x[1], -9.81 * jnp.sin(x[0])]), [0, 0.1], 0.01)
    sensor = fpf.DiscreteSensor(lambda t, x, u: jnp.sin(x[0]), 0.1)
    return fpf.Model(fpf.Gaussian([1.5, 0], 0.1), dynamics, sensor)


def double_well():
    """After Miller, Ghil and Gauthiez (1994), with noise enough for several jumps in a run."""
    dynamics = fpf.SDE(lambda t, x, u: 4 * x * (1 - x**2), 0.8, 0.05)
    return fpf.Model(fpf.Gaussian(1, 0.1), dynamics, fpf.DiscreteSensor(1, 0.5))


def ricker():
    """The logarithm of a chaotic population, seen by counts. Wood, Nature 466 (2010)."""
    dynamics = fpf.Transition(lambda t, x, u: 3.8 + x - jnp.exp(x), 0.3**2)
    sensor = fpf.DistributionSensor(lambda t, x, u: fpf.distributions.Poisson(10 * jnp.exp(x)))
    return fpf.Model(fpf.Gaussian(0, 0.3**2), dynamics, sensor)


def rossler():
    """Rössler's attractor (1976), without noise. We sample x weakly, once a unit of time."""

    def drift(t, x, u):
        return jnp.stack([-x[1] - x[2], x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - 5.7)])

    sensor = fpf.DiscreteSensor(lambda t, x, u: x[0], 4)
    return fpf.Model(fpf.Gaussian([0, -6.8, 0.02], [1, 1, 1e-5]), fpf.SDE(drift, 0, 0.05), sensor)


def lorenz96_laplace():
    """Every other of 80 states, each 0.1, with Laplace noise of variance 1.

    Tödter and Ahrens, Monthly Weather Review 143 (2015).
    """
    ring = fpf.problems.lorenz96_sparse(80)
    sensor = fpf.DistributionSensor(lambda t, x, u: fpf.distributions.Laplace(x[::2], 0.5**0.5))
    return fpf.Model(fpf.Gaussian(ring.prior.mean, 1.0), ring.dynamics, sensor)


def lorenz96_eighty():
    """The same with Gaussian noise."""
    ring = fpf.problems.lorenz96_sparse(80)
    return fpf.Model(ring.prior, ring.dynamics, fpf.DiscreteSensor(ring.sensor.h, 1.0))


def lorenz96_quarter():
    """Every fourth of 40 states, each 0.15, with unit noise.

    Bach, Baptista, Calvello, Chen and Stuart, "Learning enhanced ensemble filters" (2025).
    """
    ring = fpf.problems.lorenz96_sparse()
    dynamics = fpf.SDE(ring.dynamics.drift, 0.0, max_step=0.03)
    sensor = fpf.DiscreteSensor(lambda t, x, u: x[::4], 1.0)
    return fpf.Model(fpf.Gaussian(ring.prior.mean, 1.0), dynamics, sensor)


def planar_robot():
    """Heading and position of a robot that drives round a circle of radius 5 m in 40 s.

    Its odometry has errors of 0.01 m/s and 1°/s at 100 Hz, and its position is observed each second
    to 1 m. It knows where it starts, but its heading only to 45°. This is the localisation
    benchmark of Brossard, Barrau and Bonnabel's UKF-M, with the odometry's noise in the dynamics.
    """
    rate = 2 * np.pi / 40

    def drift(t, x, u):
        return rate * jnp.stack([1.0, 5 * jnp.cos(x[0]), 5 * jnp.sin(x[0])])

    dynamics = fpf.SDE(drift, 0.01**0.5 * np.array([np.radians(1), 0.01, 0.01]), max_step=0.01)
    prior = fpf.Gaussian(np.zeros(3), [np.radians(45) ** 2, 0, 0])
    return fpf.Model(prior, dynamics, fpf.DiscreteSensor(lambda t, x, u: x[1:], 1.0), angles=[0])
