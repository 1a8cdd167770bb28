"""States that are counts or regimes, against the exact recursions over all their values."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxfpf as fpf
from jaxfpf.distributions import Binomial, Poisson

TS, VALUES = np.arange(30.0), np.arange(40)


class Population(eqx.Module):
    """Some survive, and some arrive."""

    survival: jax.Array

    def __call__(self, t, dt, x, u, key):
        first, second = jax.random.split(key)
        return Binomial(x, self.survival**dt).sample(first) + Poisson(dt).sample(second)


def population(survival=0.7):
    sensor = fpf.DiscreteSensor(lambda t, x, u: x, 1.0)
    return fpf.Model(Poisson(3.0), fpf.Simulator(Population(jnp.asarray(survival))), sensor)


def exact(ys, first, moves, values):
    """The log-likelihood, and the filtered and smoothed means. moves[i, j] is from i to j."""
    filtered, total, ahead = [], 0.0, first
    for y in ys:
        joint = ahead * scipy.stats.norm.pdf(y, values)
        total += np.log(joint.sum())
        filtered.append(joint / joint.sum())
        ahead = filtered[-1] @ moves
    smoothed = [filtered[-1]]
    for belief in filtered[-2::-1]:
        smoothed.append(belief * (moves @ (smoothed[-1] / (belief @ moves + 1e-300))))
    return total, np.array(filtered) @ values, np.array(smoothed[::-1]) @ values


def exact_population(ys, survival=0.7):
    stay = scipy.stats.binom.pmf(VALUES, VALUES[:, None], survival)
    arrive = scipy.stats.poisson.pmf(VALUES - VALUES[:, None], 1)
    return exact(ys, scipy.stats.poisson.pmf(VALUES, 3), stay @ arrive, VALUES)


@pytest.fixture(scope="module")
def ys():
    return np.asarray(fpf.simulate(population(), TS, key=1).ys)


class Regimes(fpf.AbstractDynamics):
    def move(self, t, dt, x, u, noise):
        return jnp.where(noise > scipy.stats.norm.isf(0.1), 1 - x, x)


REGIMES = fpf.Model(fpf.Samples([[0], [1]]), Regimes(), population().sensor)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("regularization", [None, 1.0])
def test_the_bootstrap_filter_and_its_smoother_are_exact_for_counts(ys, regularization):
    filter = fpf.BootstrapParticleFilter(2000, regularization=regularization)
    total, filtered, smoothed = exact_population(ys)
    found = fpf.run(filter, population(), TS, ys, key=0, keep_particles=True)
    np.testing.assert_array_equal(found.particles, np.round(found.particles))
    assert abs(found.log_likelihood - total) < 4 * (len(TS) / 2000) ** 0.5
    # The posterior's standard deviation is under 1, and a quarter of the particles are effective.
    np.testing.assert_allclose(found.mean[:, 0], filtered, atol=4 / 500**0.5)
    found = fpf.smooth(filter, population(), TS, ys, key=0)
    np.testing.assert_allclose(found.mean[:, 0], smoothed, atol=4 / 500**0.5)


def test_its_smoother_is_exact_for_regimes():
    ys = np.repeat([0, 1.5, 0], 10) + np.random.default_rng(0).standard_normal(30)
    wanted = exact(ys, np.full(2, 0.5), 0.1 + 0.8 * np.eye(2), np.arange(2))[2]
    found = fpf.smooth(fpf.BootstrapParticleFilter(20_000), REGIMES, TS, ys, key=0)
    np.testing.assert_allclose(found.mean[:, 0], wanted, atol=4 * 0.5 / 5000**0.5)


@pytest.mark.parametrize(
    "filter",
    [
        fpf.FeedbackParticleFilter(200),
        fpf.EnsembleMixtureFilter(200),
        fpf.EnsembleKalmanFilter(200),
    ],
    ids=["fpf", "mixture", "enkf"],
)
def test_ensemble_filters_warn_and_hand_the_simulator_whole_numbers(ys, filter):
    with pytest.warns(
        RuntimeWarning, match=r"\[0\] are whole numbers.*Use BootstrapParticleFilter"
    ):
        found = fpf.run(filter, population(), TS, ys, key=0, keep_particles=True)
    np.testing.assert_array_equal(found.particles, np.abs(np.round(found.particles)))
    assert np.sqrt(np.mean((found.mean[:, 0] - exact_population(ys)[1]) ** 2)) < 4 / 200**0.5


def test_every_way_to_run_warns(ys):
    enkf, ekf = fpf.EnsembleKalmanFilter(10), fpf.ExtendedKalmanFilter()
    rounded = fpf.Model(fpf.Gaussian(3, 1), fpf.Transition(1, 1), REGIMES.sensor, (), jnp.round)
    for call in [
        lambda: fpf.run(ekf, REGIMES, TS, ys),
        lambda: fpf.run(enkf, rounded, TS, ys, key=0),
        lambda: enkf.step(REGIMES, enkf.init(REGIMES, 0, key=0), 1.0, 0.5),
        lambda: fpf.monte_carlo(enkf, REGIMES, TS, n_runs=2, key=0),
        lambda: list(map(fpf.Tracker(ekf, REGIMES, ekf.init(REGIMES, 0)), [0, 1], [0.5, 0.5])),
        lambda: jax.jit(lambda ys: fpf.run(ekf, REGIMES, TS, ys, throw=False).mean)(ys),
        lambda: jax.jit(lambda ts: fpf.run(ekf, REGIMES, ts, ys).mean)(TS),
    ]:
        with pytest.warns(RuntimeWarning, match="whole numbers"):
            call()
            jax.effects_barrier()


def test_whole_numbers_that_are_no_state_of_doubt_bring_no_warning(ys):
    def step(t, dt, x, u, key):
        # A walk from whole starts, a clock, a total that starts late, and a value too large.
        z = jax.random.normal(key)
        return x + dt * jnp.array([z, 1, jnp.where(t > 20, z, 0), 1e16 * z])

    prior = fpf.Samples([[k, 0, 0, 1e17] for k in range(5)])
    model = fpf.Model(prior, fpf.Simulator(step), fpf.DiscreteSensor(lambda t, x, u: x[0], 1))
    with warnings.catch_warnings(action="error"):
        found = fpf.run(fpf.EnsembleKalmanFilter(10), model, TS, ys, key=0, keep_particles=True)
    assert np.all(found.particles[-1, :, ::2] % 1 != 0)


def test_a_loop_over_events_never_gets_a_fraction(float32):
    def deaths(t, dt, x, u, key):
        """From a fraction, the count would pass zero, and time would run backwards for ever."""

        def event(carry):
            time, n, key = carry
            key, own = jax.random.split(key)
            time += jax.random.exponential(own) / (0.1 * n)
            return time, n - (time < dt), key

        return jax.lax.while_loop(lambda c: c[0] < dt, event, (0 * dt, x[0], key))[1]

    filter = fpf.FeedbackParticleFilter(20, look_back=True)
    model = fpf.Model(Poisson(10.0), fpf.Simulator(deaths), REGIMES.sensor)
    with pytest.warns(RuntimeWarning, match="whole numbers"):
        study = fpf.monte_carlo(filter, model, TS, n_runs=4, key=0)
    assert study.n_failed == 0 and study.rmse.mean() < 1


@pytest.mark.filterwarnings("error")
def test_a_fit_needs_no_derivative_of_the_draws():
    series = np.array([fpf.simulate(population(), TS, key=k).ys for k in range(4)])

    def loss(survival):
        return -sum(exact_population(ys, survival)[0] for ys in series)

    best = scipy.optimize.minimize_scalar(loss, bounds=(0.1, 0.95))
    error = 0.001 / (loss(best.x + 0.001) + loss(best.x - 0.001) - 2 * best.fun) ** 0.5
    filter = fpf.BootstrapParticleFilter(300)
    tuned = fpf.tune(filter, population(0.2), TS, series, key=0, learn=lambda _, m: m.dynamics)
    assert loss(float(tuned.model.dynamics.step.survival)) - best.fun < 0.2
    np.testing.assert_allclose(*tuned.standard_errors.values(), error, rtol=0.2)


def test_a_descent_through_the_draws_warns(ys):
    options = dict(key=0, learn=lambda _, m: m.dynamics, steps=1, n_runs=2)
    with pytest.warns(RuntimeWarning, match="no derivative.*step.survival"):
        fpf.tune(fpf.BootstrapParticleFilter(20), population(), TS, ys, **options)
