"""The default filter on measured data, over ten seeds. `folder` holds the data sets' folders."""

import jax
import numpy as np
import pandas as pd

import jaxfpf as fpf

from . import datasets, published
from .common import main, mean_of, row, table
from .mixture_kalman import mixture_kalman_filter


def estimates(filter, data, seeds=10):
    keys = map(jax.random.key, range(seeds))
    return [
        fpf.run(
            filter,
            data.model,
            data.ts,
            data.ys,
            inputs=data.inputs,
            t0=data.t0,
            key=key,
            progress=False,
        )
        for key in keys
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


@jax.enable_x64(True)
def smartloc(folder):
    header = "Start", "Filter", "Error", "Rows lost", "Log-likelihood"
    table("smartLoc: RMS error of the position, m", header)
    filters = {
        "FPF, 100": (fpf.FeedbackParticleFilter(100), 10),
        "EKF": (fpf.ExtendedKalmanFilter(), 1),
        "Bootstrap, 1,000": (fpf.BootstrapParticleFilter(1000), 10),
    }
    for start in ("known", "cold"):
        data = datasets.smartloc(folder / "smartloc", cold=start == "cold")
        if start == "known":
            means, logs = zip(*(mixture_kalman_filter(data, k) for k in range(3)), strict=True)
            errors = [fpf.metrics.rmse(mean[:, :3], data.reference) for mean in means]
            row(start, "Mixture Kalman filter, 1,000", extent(errors, 1), "", extent(logs, 0))
        for name, (filter, seeds) in filters.items():
            runs = estimates(filter, data, seeds)
            errors = [fpf.metrics.rmse(e.mean[:, :3], data.reference) for e in runs]
            lost, logs = np.mean([e.lost for e in runs]), [e.log_likelihood for e in runs]
            row(start, name, extent(errors, 1), f"{lost:.0%}", extent(logs, 0))


@jax.enable_x64(True)
def dhaka(folder):
    data = published.dhaka(folder / "dhaka", bounded=True)
    table(f"Dhaka: log-likelihood, published as {data.reference}", ["N", "FPF", "Bootstrap"])
    for n in (100, 400, 1600):
        filters = fpf.FeedbackParticleFilter(n), fpf.BootstrapParticleFilter(n)
        row(n, *(mean_of([e.log_likelihood for e in estimates(f, data)], 1) for f in filters))


def convergence(folder):
    """The growth model's reference is a bootstrap filter with 500,000 particles."""
    polio, grid = (
        datasets.polio(folder / "polio/polio.csv"),
        pd.read_csv(folder / "polio/polio.csv"),
    )
    model, ts = fpf.problems.growth(), np.arange(1.0, 101)
    growth = datasets.Dataset(model, ts, fpf.simulate(model, ts, key=0, t0=0.0).ys, t0=0.0)
    exact = estimates(fpf.BootstrapParticleFilter(500_000), growth, 1)[0]
    cases = [
        (growth, exact.mean[:, 0], exact.diagnostics.spread[:, 0]),
        (polio, grid.filter_mean.to_numpy(), grid.filter_sd.to_numpy()),
    ]
    table("Mean error against the exact filter, in its sd", ["N", "Growth", "Polio"])
    for n in (100, 1000, 10_000):
        filter = fpf.FeedbackParticleFilter(n)
        errors = (
            [np.mean(np.abs(e.mean[:, 0] - mean) / sd) for e in estimates(filter, data)]
            for data, mean, sd in cases
        )
        row(n, *(mean_of(each, 4) for each in errors))


if __name__ == "__main__":
    cases = pendulum, nile, labyrinth, smartloc, dhaka, convergence
    main(__doc__, {f.__name__: f for f in cases}, "folder")
