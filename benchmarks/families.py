"""Twenty readings a row that are not Gaussian, of twenty states or of two, with the exact filter.

Each state is an autoregression, and reading j depends on state j mod d alone. So the states stay
independent, and a grid for each gives the optimum.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import jaxfpf as fpf
from jaxfpf import distributions

MEMORY, NOISE, READINGS = 0.95, 0.3, 20
SPREAD = NOISE / (1 - MEMORY**2) ** 0.5


def _numpyro(name, *args):
    import numpyro.distributions

    return getattr(numpyro.distributions, name)(*args, validate_args=False)


# Ours or numpyro's, and SciPy's. No setting was chosen on the last four.
FAMILIES = {
    "poisson": (
        lambda s: distributions.Poisson(jnp.exp(s + 1)),
        lambda s: scipy.stats.poisson(np.exp(s + 1)),
    ),
    "student": (lambda s: distributions.StudentT(3, s, 0.3), lambda s: scipy.stats.t(3, s, 0.3)),
    "volatility": (
        lambda s: distributions.Normal(0, jnp.exp(s / 2)),
        lambda s: scipy.stats.norm(0, np.exp(s / 2)),
    ),
    "bounded": (
        lambda s: _numpyro("Beta", 8 * jax.nn.sigmoid(s), 8 * jax.nn.sigmoid(-s)),
        lambda s: scipy.stats.beta(8 / (1 + np.exp(-s)), 8 / (1 + np.exp(s))),
    ),
    "binary": (
        lambda s: distributions.Binomial(1, jax.nn.sigmoid(2 * s)),
        lambda s: scipy.stats.bernoulli(1 / (1 + np.exp(-2 * s))),
    ),
    "skewed": (lambda s: _numpyro("Gumbel", s, 0.5), lambda s: scipy.stats.gumbel_r(s, 0.5)),
    "positive": (
        lambda s: _numpyro("Gamma", 2.0, 2 * jnp.exp(-s)),
        lambda s: scipy.stats.gamma(2, scale=np.exp(s) / 2),
    ),
}


def model(family, d=READINGS):
    read = np.arange(READINGS) % d
    sensor = fpf.DistributionSensor(lambda t, x, u: FAMILIES[family][0](x[read]))
    return fpf.Model(fpf.Gaussian(np.zeros(d), SPREAD**2), fpf.Transition(MEMORY, NOISE**2), sensor)


def record(family, d, seed, rows=200):
    """True states, readings, and the exact filter's means and log-likelihood."""
    random, read, exact = np.random.default_rng(seed), np.arange(READINGS) % d, FAMILIES[family][1]
    xs = [SPREAD * random.normal(size=d)]
    for _ in range(rows - 1):
        xs.append(MEMORY * xs[-1] + NOISE * random.normal(size=d))
    xs, grid = np.array(xs), np.linspace(-6, 6, 401)
    ys = exact(xs[:, read]).rvs(random_state=random).astype(float)
    if family == "bounded":
        ys = np.clip(ys, 1e-30, 1 - 1e-7).astype(np.float32).astype(float)

    at = exact(grid[:, None, None])
    logs = (at.logpmf if hasattr(at, "pmf") else at.logpdf)(ys)
    logs = logs.reshape(len(grid), rows, -1, d).sum(2)
    move = scipy.stats.norm.pdf(grid[:, None], MEMORY * grid, NOISE)
    p = scipy.stats.norm.pdf(grid, 0, SPREAD)[:, None]
    move, p, means, total = move / move.sum(0), p / p.sum(), [], 0.0
    for k in range(rows):
        p = p * np.exp(logs[:, k])
        total, p = total + np.log(p.sum(0)).sum(), p / p.sum(0)
        means.append(grid @ p)
        p = move @ p
    return xs, ys, np.array(means), total
