"""A nearly exact filter for smartLoc, in NumPy.

Given which signals were reflected, the model is Gaussian and almost linear. So each particle draws
those labels and carries an extended Kalman filter, as in Chen and Liu, "Mixture Kalman filters"
(2000).
"""

import jax
import numpy as np
import scipy.stats

from .datasets import MULTIPATH


def mixture_kalman_filter(data, seed, n=1000):
    """The filtered means and the log-likelihood."""
    random, dynamics, (shares, biases, sds) = (
        np.random.default_rng(seed),
        data.model.dynamics,
        MULTIPATH,
    )
    mean, root = map(np.asarray, data.model.prior.moments())
    x, cov = np.tile(mean, (n, 1)), np.tile(root @ root.T, (n, 1, 1))
    step = jax.jacfwd(lambda x, u: (dynamics.step(0.0, x, u),) * 2, has_aux=True)
    step = jax.jit(jax.vmap(step, (0, None)))
    inputs = {name: np.asarray(values) for name, values in data.inputs.items()}
    weights, means, log_likelihood = np.full(n, 1 / n), [], 0.0
    for k, ys in enumerate(data.ys):
        u = {name: values[k] for name, values in inputs.items()}
        slopes, x = map(np.array, step(x, u))
        cov = slopes @ cov @ slopes.swapaxes(1, 2) + np.diag(dynamics.cov(0.0, u))
        for y, place in zip(ys[~np.isnan(ys)], u["places"][~np.isnan(ys)], strict=True):
            # The satellites are so far away that all particles see them in one direction.
            ranges = np.linalg.norm(x[:, :3] - place, axis=1)
            slope = np.r_[(x[0, :3] - place) / ranges[0], 0, 1, 0]
            misses, along = (y - ranges - x[:, 4])[:, None] - biases, cov @ slope
            variances = (along @ slope)[:, None] + sds**2
            masses = shares * scipy.stats.norm.pdf(misses, 0, variances**0.5)
            weights = weights * masses.sum(1)
            log_likelihood += np.log(weights.sum())
            weights /= weights.sum()
            label = np.arange(n), (random.random(n) * masses.sum(1) > masses[:, 0]).astype(int)
            gain = along / variances[label][:, None]
            x, cov = x + gain * misses[label][:, None], cov - gain[:, :, None] * along[:, None]
        means.append(weights @ x)
        if weights @ weights > 2 / n:
            marks = (np.arange(n) + random.random()) / n
            parents = np.searchsorted(np.cumsum(weights)[:-1], marks)
            x, cov, weights = x[parents], cov[parents], np.full(n, 1 / n)
    return np.array(means), log_likelihood
