"""Models for the measured data sets, each read from the path of its CSV.

docs/results.md says where the files come from, and credits the people who measured them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxfpf as fpf
from jaxfpf.distributions import Normal


class Dataset(NamedTuple):
    model: fpf.Model
    ts: Any
    ys: Any
    reference: Any = None
    inputs: Any = None
    t0: Any = None


def pendulum(path) -> Dataset:
    """The angle at 20 Hz. The reference is the authors' denoised velocity."""
    table = pd.read_csv(path)[::5]

    def drift(t, x, u):
        return jnp.array([x[1], 64.2189 * jnp.sin(x[0]) - 0.067227 * x[1]])

    model = fpf.Model(
        fpf.Gaussian([1.5, 0], [0.25, 9]),
        fpf.SDE(drift, diffusion=[0, 0.05], max_step=0.01),
        fpf.DiscreteSensor(fpf.Polynomial.from_function(lambda x: x[0], 2), 1e-6),
    )
    return Dataset(model, table.t_s, table.theta_rad, table.omega_denoised_radps.to_numpy())


def nile(path) -> Dataset:
    table = pd.read_csv(path)
    model = fpf.Model(
        fpf.Gaussian(0, 1e7),
        fpf.Transition(lambda t, x, u: x, 1469.1),
        fpf.DiscreteSensor(fpf.Polynomial.from_function(lambda x: x, 1), 15099),
    )
    return Dataset(model, table.year, table.volume)


def labyrinth(path) -> Dataset:
    """Ranges to one anchor a row, with wheel speeds. The reference is the true position."""
    from examples.labyrinth import MODEL, read

    ts, ranges, inputs, positions = read(path)
    return Dataset(MODEL, ts, ranges, positions, inputs)


def _latent(memory, noise, sensor) -> fpf.Model:
    prior = fpf.Gaussian(0, noise**2 / (1 - memory**2))
    return fpf.Model(prior, fpf.Transition(memory, noise**2), fpf.DistributionSensor(sensor))


def polio(path) -> Dataset:
    """Monthly counts, whose log rate is a known trend and season plus the state."""
    table = pd.read_csv(path)
    model = _latent(0.627366, 0.538039, lambda t, x, u: fpf.distributions.Poisson(jnp.exp(u + x)))
    return Dataset(model, table.index, table["count"], inputs=table.offset)


def gbp_usd(path) -> Dataset:
    """Daily returns, whose log variance is a constant plus the state."""
    table = pd.read_csv(path)
    model = _latent(
        0.974324, 0.169728, lambda t, x, u: fpf.distributions.Normal(0, jnp.exp((x - 0.918311) / 2))
    )
    return Dataset(model, table.index, table.return_percent)


# The weights, means and standard deviations of a direct and a reflected signal's error, in metres.
MULTIPATH = np.array([[0.55, 0.45], [2, 45], [5, 38]])


def smartloc(folder, cold=False) -> Dataset:
    """A car in Berlin, from odometry and satellite ranges that buildings lengthen. Needs float64.

    The state is east, north, up, heading, clock error and its rate. The reference is the position.
    """
    epochs, ranges = pd.read_csv(folder / "epochs.csv"), pd.read_csv(folder / "pseudoranges.csv")
    wide = ranges.pivot(index="epoch", columns="satellite").reindex(epochs.index)
    places = np.stack([wide[f"sat_{axis}_m"].fillna(1e7) for axis in ("east", "north", "up")], -1)
    gaps = np.diff(epochs.t_s, prepend=0)
    inputs = {"way": epochs.speed_mps * gaps, "turn": epochs.yaw_rate_radps * gaps, "gap": gaps}

    def step(t, x, u):
        course = x[3] + u["turn"] / 2
        east, north = u["way"] * jnp.cos(course), u["way"] * jnp.sin(course)
        return x + jnp.array([east, north, 0, u["turn"], u["gap"] * x[5], 0])

    def pseudoranges(t, x, u):
        straight = jnp.linalg.norm(u["places"] - x[:3], axis=1) + x[4]
        paths = [Normal(straight + mean, sd) for mean, sd in MULTIPATH[1:].T]
        return fpf.distributions.Mixture(MULTIPATH[0], paths)

    mean, sd = [0, 0, 0, 1.26, -136947, -49.8], [10, 10, 5, 0.1, 10, 1]
    if cold:
        mean, sd = [39.9, -28.3, 41.9, 0, -136900, -50], [50, 50, 50, 2, 50, 1]
    dynamics = fpf.Transition(
        step, lambda t, u: u["gap"] * np.square([0.5, 0.5, 0.1, 0.01, 1, 0.1])
    )
    prior, sensor = fpf.Gaussian(mean, np.square(sd)), fpf.DistributionSensor(pseudoranges)
    truth = epochs[["true_east_m", "true_north_m", "true_up_m"]].to_numpy()
    model, ys = fpf.Model(prior, dynamics, sensor, angles=[3]), wide.pseudorange_m.to_numpy()
    return Dataset(model, epochs.t_s, ys, truth, inputs | {"places": places})
