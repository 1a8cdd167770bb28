"""Models for the measured data sets, each read from the path of its CSV.

docs/results.md says where the files come from, and credits the people who measured them.
"""

from typing import Any, NamedTuple

import jax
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
        direct, reflected = Normal(straight + 2, 5), Normal(straight + 45, 38)
        return fpf.distributions.Mixture([0.55, 0.45], [direct, reflected])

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


class Cholera(fpf.AbstractDynamics):
    """A month of King et al. (2008): susceptible, infected, three immune stages, and deaths."""

    def noise_size(self, t, x, u):
        return 20

    def move(self, t, dt, x, u, noise):
        h, recovery, fatality, waning, mortality = dt / 20, 20.8, 0.06, 3 * 19.1, 0.02

        def euler(carry, now):
            (x, valid), (u, z) = carry, now
            infections = (
                u["reservoir"] + (u["contact"] + 3.13 * z / h**0.5) * x[1] / u["pop"]
            ) * x[0]
            onward = jnp.stack([infections, recovery * x[1], *(waning * x[2:5])])
            change = jnp.roll(onward, 1) - onward - mortality * x[:5]
            change += jnp.array([u["dpopdt"] + mortality * u["pop"], -fatality * x[1], 0, 0, 0])
            x = x + h * jnp.append(change, fatality * x[1])
            return (jnp.maximum(x, 0), valid & (x >= 0).all()), None

        (x, valid), _ = jax.lax.scan(euler, (x.at[5].set(0), True), (u, noise))
        return x.at[5].multiply(valid)


class Deaths:
    """Normal, with a fixed relative error; the published model adds 1e-18 to the density."""

    def __init__(self, t, x, u):
        self.normal = Normal(x[5], 0.23 * jnp.abs(x[5]) + 1e-18)
        self.mean, self.variance = self.normal.mean, self.normal.variance

    def log_prob(self, y):
        return jnp.logaddexp(self.normal.log_prob(y), np.log(1e-18))


def dhaka(folder) -> Dataset:
    """Monthly cholera deaths, at the published parameters. Needs float64."""
    deaths, table = pd.read_csv(folder / "dhaka.csv").deaths, pd.read_csv(folder / "covariates.csv")
    seasons = table.filter(like="seas_")
    table["contact"] = seasons @ [0.747, 6.38, -3.44, 4.23, 3.33, 4.55] - 0.00498 * table.trend
    table["reservoir"] = seasons @ np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])
    times = 1891 + np.arange(20 * len(deaths)).reshape(-1, 20) / 240
    inputs = {k: np.interp(times, table.time, table[k]) for k in ("pop", "dpopdt")}
    inputs |= {k: np.exp(np.interp(times, table.time, table[k])) for k in ("contact", "reservoir")}
    shares = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7, 0])
    prior = fpf.Gaussian(table["pop"][0] * shares / shares.sum(), 0)
    sensor = fpf.DistributionSensor(lambda t, x, u: Deaths(t, x, u))
    model = fpf.Model(prior, Cholera(), sensor, constrain=lambda x: jnp.maximum(x, 0))
    return Dataset(model, times[:, 0] + 1 / 12, deaths, -3748.2, inputs, 1891.0)
