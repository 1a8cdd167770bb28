"""cuthbert's bootstrap particle filter and ensemble Kalman filter.

Both scan cuthbert's online steps and keep the estimate alone, where `cuthbert.filter` would store
every particle at every time.
"""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from cuthbert.ensemble_kalman import ensemble_kalman_filter
from cuthbert.smc import particle_filter
from cuthbertlib.ensemble_kalman.localization import gaspari_cohn
from cuthbertlib.smc.ess import log_ess

from .problems import PROBLEMS

MODES = ("loop", "vmap")

# cuthbert splits a key per particle, which the older threefry layout does faster on a CPU.
if jax.default_backend() == "cpu":
    jax.config.update("jax_threefry_partitionable", False)


def _blur(x, sd, key):
    if not sd:
        return x
    noise = sd * jr.normal(key, (len(x),))
    return [a + b for a, b in zip(x, noise, strict=True)] if isinstance(x, list) else x + noise


def _drawn(problem, key):
    return _blur(problem.parts(np.array(problem.mean)), problem.prior_sd, key)


def _columns(particles):
    return jnp.stack(particles) if isinstance(particles, list) else particles.T


def _scan(filter, estimate, ys, key):
    def step(state, given):
        inputs, key = given
        state = filter.filter_combine(state, filter.filter_prepare(inputs, key=key))
        return state, estimate(state)

    keys, rows = jr.split(key, len(ys) + 2), jnp.arange(len(ys))
    state = filter.init_prepare(key=keys[0])._replace(key=keys[1], model_inputs=(rows[0], ys[0]))
    return jax.lax.scan(step, state, ((rows, ys), keys[2:]))[1]


def _resampler(threshold, jitter):
    """Systematic resampling that jitters the copies by `jitter` times Scott's bandwidth.

    cuthbert's own has no jitter, and is slower on a CPU, where it calls back into Python.
    """

    def resample(key, logits, positions, n):
        weights, keys = jax.nn.softmax(logits), jr.split(key)
        edges = jnp.ceil(n * jnp.cumsum(weights)[:-1] - jr.uniform(keys[0])).astype(int)
        parents = jnp.cumsum(jnp.zeros(n, int).at[edges].add(1, mode="drop"))
        x = _columns(positions)
        children, d = x[:, parents], len(x)

        def jittered():
            # A trace of equal weights keeps a covariance when one particle has all the weight.
            floored = 0.999 * weights + 0.001 / n
            deviations = x - (x @ floored)[:, None]
            cov = (deviations * floored) @ deviations.T / (1 - floored @ floored)
            root = jnp.linalg.cholesky(cov + 1e-6 * jnp.trace(cov) * jnp.eye(d))
            noise = jitter * n ** (-1 / (d + 4)) * root @ jr.normal(keys[1], x.shape)
            return children + jnp.where(jnp.diff(parents, prepend=-1) == 0, noise, 0)

        x = jax.lax.cond(jitter > 0, jittered, lambda: children)
        return parents, jnp.zeros(n), list(x) if isinstance(positions, list) else x.T

    return lambda key, logits, positions, n: jax.lax.cond(
        log_ess(logits) < jnp.log(threshold * n),
        lambda: resample(key, logits, positions, n),
        lambda: (jnp.arange(n), logits, positions),
    )


def pf(name, n):
    problem = PROBLEMS[name]

    def move(key, x, inputs):
        return _blur(problem.advance(x, inputs[0], jnp), problem.step_sd, key)

    def estimate(state):
        return problem.scored(_columns(state.particles)) @ jax.nn.softmax(state.log_weights)

    def run(ys, key, threshold, jitter):
        filter = particle_filter.build_filter(
            init_sample=lambda key: _drawn(problem, key),
            propagate_sample=move,
            log_potential=lambda before, x, inputs: problem.log_density(x, inputs[1], jnp),
            n_filter_particles=n,
            resampling_fn=_resampler(threshold, jitter),
        )
        return _scan(filter, estimate, ys, key)

    return run


def enkf(name, n):
    problem = PROBLEMS[name]

    def dynamics(inputs):
        return lambda x, key: jnp.stack(
            _blur(problem.advance(problem.parts(x), inputs[0], jnp), problem.step_sd, key)
        )

    def observations(inputs):
        root = problem.sensor_sd * jnp.eye(len(inputs[1]))
        return lambda x: jnp.stack(problem.h(problem.parts(x), jnp)), root, inputs[1]

    def run(ys, key, inflation, **tapers):
        filter = ensemble_kalman_filter.build_filter(
            init_sample=lambda key: jnp.stack(_drawn(problem, key)),
            get_dynamics=dynamics,
            get_observations=observations,
            n_particles=n,
            inflation=inflation - 1,
            **tapers,
        )
        return _scan(filter, lambda state: problem.scored(state.ensemble).mean(0), ys, key)

    return run


def local_enkf(name, n):
    d, plain = len(PROBLEMS[name].mean), enkf(name, n)
    apart = abs((np.arange(d)[:, None] - np.arange(0, d, 2) + d // 2) % d - d // 2)

    def run(ys, key, radius, inflation):
        taper = gaspari_cohn(apart, radius)

        def root(deviations, noise, model_inputs):
            # Far faster than cuthbert's own, which does not form the matrix.
            return jnp.linalg.cholesky(taper[::2] * (deviations @ deviations.T) + noise @ noise.T)

        return plain(
            ys,
            key,
            inflation,
            modify_cross_covariance=lambda cov, model_inputs: taper * cov,
            construct_chol_innovation_covariance=root,
        )

    return run
