"""Three published models as Simulators. docs/results.md credits the data and the models."""

from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import ndtr

import jaxfpf as fpf
from jaxfpf.distributions import Binomial, Normal, Poisson

from .datasets import Dataset

FLOOR = 1e-18  # The cholera and measles models add this to every likelihood.


def covariates(times, table):
    """A function of t that interpolates each column."""
    times, table = np.asarray(times, float), np.asarray(table, float)
    return lambda t: jax.vmap(jnp.interp, (None, None, 1))(t, times, table)


class Cholera(eqx.Module):
    """King et al. (2008). The state is susceptible, infected, three immune stages, and deaths."""

    log_rates: jax.Array  # of recovery, waning, death and the noise
    trend: jax.Array
    contact: jax.Array
    reservoir: jax.Array
    at: object

    def __call__(self, t, dt, x, u, key):
        (s, i, r1, r2, r3, dead), now = x, self.at(t)
        (trend, pop, growth), season = now[:3], now[3:]
        gamma, epsilon, m, sigma = jnp.exp(self.log_rates)
        beta = jnp.exp(self.trend / 100 * trend + season @ self.contact)
        beta += sigma * jax.random.normal(key) / jnp.sqrt(dt)
        new, wane = (jnp.exp(season @ self.reservoir) + beta * i / pop) * s, 3 * epsilon
        s, i, r1, r2, r3 = people = (
            s + dt * (growth + 0.02 * (pop - s) - new + wane * r3),
            i + dt * (new - (gamma + m + 0.02) * i),
            r1 + dt * (gamma * i - (wane + 0.02) * r1),
            r2 + dt * (wane * r1 - (wane + 0.02) * r2),
            r3 + dt * (wane * r2 - (wane + 0.02) * r3),
        )
        # A path that falls below zero scores the floor for the month, as negative deaths do.
        failed = (dead < 0) | (s < 0) | (i < 0) | (r1 < 0) | (r2 < 0) | (r3 < 0)
        dead = jnp.where(failed, -1, dead + dt * m * x[1])
        return jnp.stack([*(jnp.maximum(each, 0) for each in people), dead])


class FirstMonth(fpf.AbstractPrior):
    log_shares: jax.Array
    pop: float

    def sample(self, key):
        return jnp.append(self.pop * jax.nn.softmax(self.log_shares), 0)


class Floored:
    def __init__(self, normal):
        self.normal, self.mean, self.variance = normal, normal.mean, normal.variance

    def log_prob(self, y):
        return jnp.logaddexp(self.normal.log_prob(y), np.log(FLOOR))


class Deaths(eqx.Module):
    log_tau: jax.Array

    def __call__(self, t, x, u):
        return Floored(Normal(x[5], jnp.exp(self.log_tau) * jnp.abs(x[5]) + 1e-9))


# γ, ε, m, σ and τ; 100 b_trend; b; w; and the first shares. Then the box that searches start in.
DHAKA = [20.8, 19.1, 0.06, 3.13, 0.23, -0.498, 0.747, 6.38, -3.44, 4.23, 3.33, 4.55]
DHAKA += [*np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])]
DHAKA += [0.621, 0.378, 0.000843, 0.000972, 1.16e-7]
LOW = [10, 0.2, 0.03, 1, 0.1, -1, -4, 0, -4, 0, 0, 0, *[-10] * 6, *[0] * 5]
HIGH = [40, 30, 0.6, 5, 0.5, 0, 4, 8, 4, 8, 8, 8, *[0] * 6, *[1] * 5]


def dhaka(folder, values=DHAKA, bounded=False) -> Dataset:
    """Monthly cholera deaths, with years since 1891. Filters that move particles need `bounded`."""
    deaths, table = pd.read_csv(folder / "dhaka.csv").deaths, pd.read_csv(folder / "covariates.csv")
    seasons = [f"seas_{k}" for k in range(1, 7)]
    at = covariates(table.time - 1891, table[["trend", "pop", "dpopdt", *seasons]])
    p = jnp.array(values)
    model = fpf.Model(
        FirstMonth(jnp.log(p[18:]), float(table["pop"][0])),
        fpf.Simulator(Cholera(jnp.log(p[:4]), p[5], p[6:12], p[12:18], at), 1 / 240, reset=[5]),
        fpf.DistributionSensor(Deaths(jnp.log(p[4]))),
        constrain=(lambda x: x.clip(np.r_[[0] * 5, -1])) if bounded else None,
    )
    return Dataset(model, np.arange(1, len(deaths) + 1) / 12, deaths, -3748.2, None, 0.0)


def hamilton(path) -> Dataset:
    """Hamilton (1989). The state is this quarter's regime and the four before, with 1 for high."""
    table = pd.read_csv(path)
    y, stay, fall = table.growth.to_numpy(), 0.754673, 0.095915
    memory = jnp.array([0.013486, -0.057521, -0.246983, -0.212923])

    def step(t, dt, x, u, key):
        high = jax.random.uniform(key) > jnp.where(x[0] == 1, fall, stay)
        return jnp.append(high, x[:4])

    def growth(t, x, u):
        level = jnp.where(x == 1, 1.163516, -0.358811)
        return level[0] + memory @ (u - level[1:])

    class Stationary(fpf.AbstractPrior):
        def sample(self, key):
            first, *rest = jax.random.split(key, 5)
            x = jnp.ones(5) * (jax.random.uniform(first) > fall / (1 - stay + fall))
            for key in rest:
                x = step(0, 1, x, None, key)
            return x

    sensor = fpf.DiscreteSensor(growth, np.exp(2 * -0.262658))
    lags = np.stack([y[4 - k : -k] for k in range(1, 5)], 1)
    model = fpf.Model(Stationary(), fpf.Simulator(step), sensor)
    return Dataset(model, np.arange(len(lags)), y[4:], table[4:], lags)


class Reports:
    """A normal rounded to a whole number, with all below zero counted as zero."""

    def __init__(self, mean, variance):
        self.mean, self.variance = mean, variance

    def log_prob(self, y):
        sd = jnp.sqrt(self.variance) + FLOOR
        low, high = jnp.where(y > 0, (y - 0.5 - self.mean) / sd, -40), (y + 0.5 - self.mean) / sd
        side = jnp.where(low > 0, -1, 1)
        return jnp.log(side * (ndtr(side * high) - ndtr(side * low)) + FLOOR)


def measles(folder, town) -> Dataset:
    """He et al. (2010). The state is S, E, I and the week's recoveries, and time is in days."""
    cases, table = pd.read_csv(folder / "cases.csv"), pd.read_csv(folder / "covariates.csv")
    fit = pd.read_csv(folder / "parameters.csv", index_col=0).loc[town]
    # As arrays, other towns' parameters need no compiling.
    p, table = (
        SimpleNamespace(**{k: jnp.array(v, jnp.float32) for k, v in fit.items()}),
        table[table.town == town],
    )
    at = covariates((table.time - 1950) * 365.25, table[["pop", "recruits"]])
    terms = np.array([[7, 115, 252, 308], [100, 199, 300, 356]])

    def step(t, dt, x, u, key):
        (pop, recruits), day, h, keys = at(t), t % 365.25, dt / 365.25, jax.random.split(key, 4)
        school = jnp.any((terms[0] <= day + 0.01) & (day - 0.01 <= terms[1]))
        season = jnp.where(school, 1 + p.amplitude * 0.2411 / 0.7589, 1 - p.amplitude)
        beta = p.R0 * season * -jnp.expm1(-(p.gamma + p.mu) * h) / h
        noise = p.sigmaSE**2 * jax.random.gamma(keys[0], h / p.sigmaSE**2)
        exposure = beta * (x[2] + p.iota) ** p.alpha / pop * noise
        onward = jnp.array([exposure, p.sigma * h, p.gamma * h])
        leave = Binomial(x[:3], -jnp.expm1(-onward - p.mu * h)).sample(keys[1])
        advance = Binomial(leave, onward / (onward + p.mu * h)).sample(keys[2])
        entry = jnp.abs(day - 251 / 365 * 365.25) < 0.5
        births = Poisson(recruits * ((1 - p.cohort) * h + p.cohort * entry)).sample(keys[3])
        return x + jnp.append(births, advance) - jnp.append(leave, 0)

    def reports(t, x, u):
        mean = p.rho * x[3]
        return Reports(mean, mean * (1 - p.rho + p.psi**2 * mean))

    shares = fit[["S_0", "E_0", "I_0", "R_0"]].to_numpy(float)
    first = np.round(float(at(-2.0)[0]) * shares / shares.sum() * [1, 1, 1, 0])
    dynamics = fpf.Simulator(step, max_step=1, reset=[3])
    model = fpf.Model(fpf.Gaussian(first, 0), dynamics, fpf.DistributionSensor(reports))
    return Dataset(
        model, 5 + 7 * np.arange(len(cases)), cases[town], (fit.loglik, fit.loglik_sd), None, -2
    )
