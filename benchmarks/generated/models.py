"""Families of models, each drawn from a seed with its record.

All parameters are arrays, so that one compiled program serves a whole family. The functions work
on NumPy's arrays too, so the records and the exact filter owe nothing to the library.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import numpy as np
import scipy.stats

import jaxfpf as fpf

from .grid import grid_filter

CHUNK = 250
"""Every record's length is a multiple of this."""


class Draw(NamedTuple):
    model: fpf.Model
    ys: np.ndarray
    reference: np.ndarray
    """The exact filter's means, or else the true states."""
    sd: np.ndarray | None
    """The exact filter's standard deviations, if it is known."""
    description: str


def decades(random, low, high, size=None):
    return np.asarray(10 ** random.uniform(low, high, size))


class Wells(eqx.Module):
    """A turn, and then a pull towards 0 or, for a `depth` above ½, towards one of two wells."""

    rate: np.ndarray
    depth: np.ndarray
    turn: np.ndarray

    def __call__(self, t, x, u):
        x = x @ self.turn
        return x + self.rate * (self.depth[None] * _numpy(x).tanh(2 * x) - x).reshape(x.shape)


class Wavy(eqx.Module):
    """The sum of αx + βx² + γ sin 2x over the components, as an observation of size one."""

    alpha: np.ndarray
    beta: np.ndarray
    gamma: np.ndarray

    def __call__(self, t, x, u):
        return (x @ self.alpha + x**2 @ self.beta + _numpy(x).sin(2 * x) @ self.gamma)[..., None]


class Outlying(eqx.Module):
    h: Wavy
    scale: np.ndarray

    def __call__(self, t, x, u):
        return fpf.distributions.StudentT(3, self.h(t, x, u), self.scale)


class Counted(eqx.Module):
    h: Wavy
    scale: np.ndarray

    def __call__(self, t, x, u):
        return fpf.distributions.Poisson(_rate(self.h(t, x, u), self.scale))


def _rate(value, scale):
    return _numpy(value).exp(2 * _numpy(value).tanh(value / 2)) / scale


def _numpy(x):
    return x.__array_namespace__()


# Our sensor for h and a scale, and SciPy's distribution for a value of h and that scale.
LIKELIHOODS = {
    "normal": (lambda h, scale: fpf.DiscreteSensor(h, scale**2), scipy.stats.norm),
    "student": (
        lambda h, scale: fpf.DistributionSensor(Outlying(h, scale)),
        lambda value, scale: scipy.stats.t(3, value, scale),
    ),
    "poisson": (
        lambda h, scale: fpf.DistributionSensor(Counted(h, scale)),
        lambda value, scale: scipy.stats.poisson(_rate(value, scale)),
    ),
}


def wells(seed, d=1, rows=(1000,), likelihood="normal", slow=False, misfit=False):
    """One well or two along each axis, behind a wavy sensor.

    A `slow` model has weak observations and a long memory. With `misfit`, the observations are up
    to three times as noisy as the model says.
    """
    random = np.random.default_rng([seed, d, slow, misfit, len(likelihood), *rows])
    length, angle = random.choice(rows), random.uniform(-0.3, 0.3)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    depth = random.uniform(0.7, 1.5, d) * (random.random(d) < 0.5)
    rate = decades(random, *(-3, -2) if slow else (-1.5, -0.5))
    step = Wells(rate, depth, turn if d == 2 else np.eye(1))
    q = decades(random, *(-2, -1.3) if slow else (-1.5 if d == 1 else -1.1, -0.4))
    r = decades(random, *(0.3, 1.3) if slow else (-1.5 if d == 1 else -0.7, 1))
    h = Wavy(*random.normal(size=(3, d)) * [[1], [0.7], [0.7]])
    mean, sd = random.uniform(-1, 1, d), decades(random, -1, 0.2)

    xs = _path(random, step, mean + sd * random.normal(size=d), q, length)
    sensor, distribution = LIKELIHOODS[likelihood]
    excess = random.uniform(1.5, 3) if misfit else 1
    ys = distribution(h(0, xs, None), excess * r).rvs(random_state=random).astype(float)

    def log_likelihood(points):
        values = h(0, points, None)[:, 0]
        if likelihood == "normal":
            return lambda y: -(((y - values) / r) ** 2) / 2
        at = distribution(values, r)
        return at.logpmf if hasattr(at, "pmf") else at.logpdf

    reach, size = (9, 4096) if d == 1 else (7, 256)
    exact = grid_filter(mean, sd, lambda x: step(0, x, None), q, log_likelihood, ys, reach, size)
    model = fpf.Model(fpf.Gaussian(mean, sd**2), fpf.Transition(step, q**2), sensor(h, r))
    shown = dict(rate=rate, depth=depth, q=q, r=r, α=h.alpha, β=h.beta, γ=h.gamma, rows=length)
    return Draw(model, ys, *exact, _described(shown))


class NearlyLinear(eqx.Module):
    """A linear map, whose slope varies by 1% over distances of about `length`."""

    matrix: np.ndarray
    length: np.ndarray

    def __call__(self, t, x, u):
        return (x + self.length / 100 * (1 - _numpy(x).cos(x / self.length))) @ self.matrix.T


MISFITS = "none", "noisier sensor", "outliers", "bursts of bias", "noisier state"


def nearly_gaussian(seed, d, longest):
    """A slowly decaying rotation, half as many observations as states, and one of `MISFITS`."""
    random, m = np.random.default_rng([seed, d]), d // 2
    length = CHUNK * round(float(decades(random, np.log10(2), np.log10(longest / CHUNK))))
    decay, q = decades(random, -2.5, -1), decades(random, -2, 0)
    spread, skew = q / np.sqrt(2 * decay), random.normal(size=(d, d)) / d**0.5
    turn = scipy.linalg.expm(decades(random, -2, -0.5) * (skew - skew.T))
    step = NearlyLinear((1 - decay) * turn, np.asarray(100 * spread))
    h = NearlyLinear(random.normal(size=(m, d)) / d**0.5, np.asarray(spread / 3))
    r, sd = spread * decades(random, -1, 1.5), spread * decades(random, -1, 1)

    misfit = MISFITS[seed % len(MISFITS)]
    kick = 3 * q if misfit == "noisier state" else q
    xs = _path(random, step, sd * random.normal(size=d), kick, length)
    noise = random.normal(size=(length, m)) * (3 if misfit == "noisier sensor" else 1)
    if misfit == "outliers":
        noise *= np.where(random.random((length, m)) < 0.02, 20, 1)
    if misfit == "bursts of bias":
        noise[:, 0] += 5 * (np.arange(length) % 400 > 200)
    dynamics, sensor = fpf.Transition(step, q**2), fpf.DiscreteSensor(h, r**2)
    model = fpf.Model(fpf.Gaussian(np.zeros(d), sd**2), dynamics, sensor)
    shown = dict(decay=decay, q=q, r=r, rows=length)
    return Draw(model, h(0, xs, None) + r * noise, xs, None, f"{misfit}, {_described(shown)}")


def _path(random, step, x, sd, length):
    xs = []
    for kick in sd * random.normal(size=(length, len(x))):
        xs.append(x := step(0, x, None) + kick)
    return np.array(xs)


def _described(values):
    return ", ".join(
        f"{name} {' '.join(f'{x:.5g}' if x >= 100 else f'{x + 0:.2g}' for x in np.ravel(value))}"
        for name, value in values.items()
    )


# How to draw one model from a seed, and how many to draw.
FAMILIES = {
    "scalar": (wells, 120),
    "long": (partial(wells, rows=(5000, 10_000, 20_000), slow=True), 12),
    "misfit": (partial(wells, rows=(500,), misfit=True), 30),
    "student": (partial(wells, rows=(500,), likelihood="student"), 30),
    "poisson": (partial(wells, rows=(500,), likelihood="poisson"), 30),
    "plane": (partial(wells, d=2, rows=(250,)), 40),
    "gaussian4": (partial(nearly_gaussian, d=4, longest=20_000), 30),
    "gaussian20": (partial(nearly_gaussian, d=20, longest=2000), 20),
}


@eqx.filter_jit
def _advance(filter, model, state, ts, ys):
    estimate = fpf.run(filter, model, ts, ys, state=state, throw=False, keep_cov=False)
    return estimate.state, estimate.mean


def filtered_means(filter, draw, key):
    """Chunk by chunk, so that records of every length share one program."""
    state, means = filter.init(draw.model, 0.0, key=key), []
    for start in range(0, len(draw.ys), CHUNK):
        ts = np.arange(start + 1.0, start + CHUNK + 1)
        state, mean = _advance(filter, draw.model, state, ts, draw.ys[start : start + CHUNK])
        means.append(mean)
    return np.concatenate(means)


def score(filter, draw, key):
    """The mean distance from the exact filter's mean, in its standard deviations. Without an exact
    filter, it is the RMS error over the EKF's. A run that fails scores ∞."""
    errors = filtered_means(filter, draw, key) - draw.reference
    if draw.sd is not None:
        value = np.mean(np.abs(errors) / draw.sd)
    else:
        baseline = filtered_means(fpf.ExtendedKalmanFilter(), draw, key) - draw.reference
        value = np.sqrt(np.mean(errors**2) / np.mean(baseline**2))
    return np.nan_to_num(value, nan=np.inf, posinf=np.inf)
