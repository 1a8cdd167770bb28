import numpy as np
import pytest
import scipy.stats

from jaxfpf import metrics

RANDOM = np.random.default_rng(0)


def test_errors_by_hand():
    truth = np.array([[[3, 4], [0, 5.0]]] * 2)
    mean = truth + np.array([[[3, 4], [0, 0]], [[0, 1], [1, 0]]])
    np.testing.assert_allclose(metrics.rmse(mean, truth), [12.5**0.5, 1])
    assert metrics.armse(mean, truth) == pytest.approx(6.75**0.5)
    np.testing.assert_allclose(metrics.mre(mean, truth), [0.5, 0.2])
    assert metrics.rmse([[3.1]], [[-3.1]], angles=[0]) == pytest.approx(2 * np.pi - 6.2)


def test_a_calibrated_gaussian():
    n, cov = 20_000, np.array([[2, 1], [1, 1.0]])
    arguments = (
        np.zeros((n, 2)),
        np.tile(cov, (n, 1, 1)),
        RANDOM.multivariate_normal([0, 0], cov, n),
    )
    assert abs(metrics.nees(*arguments).mean() - 2) < 4 * 2 / n**0.5
    np.testing.assert_allclose(metrics.coverage(*arguments, 0.8), 0.8, atol=4 * 0.4 / n**0.5)


def test_crps_equals_its_definition():
    x, w = RANDOM.normal(size=9), RANDOM.dirichlet(np.ones(9))
    exact = w @ np.abs(x - 0.3) - w @ np.abs(x[:, None] - x) @ w / 2
    assert metrics.crps(x[None, :, None], [[0.3]], w[None]).item() == pytest.approx(exact)


def test_ranks_are_flat_only_when_calibrated():
    particles, truth = RANDOM.normal(size=(5000, 9, 1)), RANDOM.normal(size=(5000, 1))
    assert scipy.stats.chisquare(metrics.rank_histogram(particles, truth)).pvalue > 1e-3
    assert metrics.rank_histogram(particles, truth + 10)[-1] == 5000


def test_nan_is_never_skipped_and_shapes_are_never_guessed():
    mean, cov, truth = np.array([[np.nan], [0]]), np.ones((2, 1, 1)), np.zeros((2, 1))
    assert np.isnan(metrics.armse(mean, truth)) and np.isnan(metrics.coverage(mean, cov, truth))
    assert np.isnan(metrics.rank_histogram(mean[:, None], truth)).all()
    with pytest.raises(ValueError, match=r"\(2, 1\).*\(2,\)"):
        metrics.rmse(mean, truth[:, 0])
