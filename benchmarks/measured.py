"""The default filter on measured data, over ten seeds. `folder` holds the data sets' folders."""

import jax
import numpy as np

import jaxfpf as fpf

from . import datasets
from .common import main, table


def estimates(filter, data, seeds=10):
    keys = map(jax.random.key, range(seeds))
    return [
        fpf.run(filter, data.model, data.ts, data.ys, inputs=data.inputs, key=key) for key in keys
    ]


def extent(values, digits):
    return f"{np.min(values):.{digits}f} to {np.max(values):.{digits}f}"


def tracking(title, load, error):
    rows = []
    for x64 in (False, True):
        with jax.enable_x64(x64):
            data = load()
            ours = [error(e, data) for e in estimates(fpf.FeedbackParticleFilter(50), data)]
            ekf = error(estimates(fpf.ExtendedKalmanFilter(), data, 1)[0], data)
            rows.append([ekf.dtype, extent(ours, 4), f"{ekf:.4f}"])
    table(title, ["Precision", "FPF, 50", "EKF"], rows)


def pendulum(folder):
    tracking(
        "Pendulum: velocity RMSE from row 20 on, rad/s",
        lambda: datasets.pendulum(folder / "pendulum/pendulum_100hz.csv"),
        lambda estimate, data: fpf.metrics.rmse(estimate.mean[20:, 1:], data.reference[20:, None]),
    )


def labyrinth(folder):
    tracking(
        "Labyrinth: position RMSE from row 200 on, m",
        lambda: datasets.labyrinth(folder / "labyrinth_uwb/labyrinth.csv"),
        lambda estimate, data: fpf.metrics.rmse(estimate.mean[200:, :2], data.reference[200:]),
    )


def nile(folder):
    with jax.enable_x64(True):
        data = datasets.nile(folder / "nile/nile.csv")
        exact = estimates(fpf.ExtendedKalmanFilter(), data, 1)[0]
        ours = estimates(fpf.FeedbackParticleFilter(200), data)
        errors = [
            fpf.metrics.rmse(
                e.mean / exact.diagnostics.spread, exact.mean / exact.diagnostics.spread
            )
            for e in ours
        ]
        rows = [
            ["RMS error of the mean, in sd", extent(errors, 3)],
            ["Variance over Kalman's, any year", extent([e.cov / exact.cov for e in ours], 2)],
            ["Log-likelihood", extent([e.log_likelihood for e in ours], 2)],
            ["The EKF's log-likelihood", f"{exact.log_likelihood:.7f}"],
        ]
    table("Nile: 200 particles against the Kalman filter", ["", "Range"], rows)


if __name__ == "__main__":
    main(__doc__, {"pendulum": pendulum, "nile": nile, "labyrinth": labyrinth}, "folder")
