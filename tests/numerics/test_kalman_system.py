"""The kept factorisation of an innovation, against dense linear algebra."""

import jax
import numpy as np
import pytest
import scipy.stats

from jaxfpf._rows.innovation import KalmanSystem


@pytest.mark.parametrize("m, k", [(3, 5), (5, 3)])
def test_one_factorisation_gives_the_step_the_gains_and_the_density(m, k):
    random = np.random.default_rng(0)
    r, y = random.normal(size=m), random.normal(size=(m, k))

    @jax.jit
    def results(r, y):
        system = KalmanSystem.of(r, y)
        return system.step(r), *system.gain_sums(), system.log_density()

    cov = np.eye(m) + y @ y.T
    gains = 1 - 1 / np.linalg.eigvalsh(cov)
    density = scipy.stats.multivariate_normal.logpdf(r, cov=cov) + m / 2 * np.log(2 * np.pi)
    exact = y.T @ np.linalg.solve(cov, r), gains.sum(), gains @ gains, density
    np.testing.assert_allclose(np.hstack(results(r, y)), np.hstack(exact), rtol=1e-10)
