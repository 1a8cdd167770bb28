"""The standard Lorenz-63 and Lorenz-96 twin experiments, beside the figures that DAPPER lists.

    python -m benchmarks.assimilation [--runs 16]

A run has 1,000 observations, or 250 in the sparse set-up, which is DAPPER's spantini2019. Its score
is the time mean, after burn-in, of the RMS error over the components.
The settings below were chosen on other seeds than the ones scored here. DAPPER's
figures are from its `mods/Lorenz63/sakov2012.py` and `mods/Lorenz96/sakov2008.py`.
"""

import argparse
from typing import NamedTuple

import jax.numpy as jnp
import jax.random as jr
import numpy as np

import jaxfpf as fpf

from . import literature
from .common import mean_of, row, table


class Entry(NamedTuple):
    name: str
    filter: fpf.AbstractFilter
    settings: str = ""
    listed: str = ""


def enkf(n, inflation, listed, *, square_root=False):
    name = "Square-root EnKF" if square_root else "Stochastic EnKF"
    filter = fpf.EnsembleKalmanFilter(n, inflation=inflation, square_root=square_root)
    return Entry(name, filter, f"inflation {inflation}", listed)


def bootstrap(n, threshold, regularization, listed):
    filter = fpf.BootstrapParticleFilter(n, threshold=threshold, regularization=regularization)
    settings = f"threshold {threshold}, regularization {regularization}"
    return Entry("Regularised PF", filter, settings, listed)


def localized(n, gain, radius, inflation, listed="", every=1, d=40):
    tapered = fpf.Localized.from_coordinates(gain, range(d), range(0, d, every), radius, d)
    filter = fpf.FeedbackParticleFilter(n, tapered, inflation=inflation)
    settings = f"radius {radius}, inflation {inflation}"
    return Entry(f"FPF, localised {type(gain).__name__}", filter, settings, listed)


def lorenz63():
    return [
        enkf(100, 1.01, "0.56"),
        enkf(10, 1.1, "0.60 (with rotations)", square_root=True),
        bootstrap(100, 0.3, 2.0, "0.38"),
        Entry("FPF, default", fpf.FeedbackParticleFilter(20), "", "0.31 (iterative smoother)"),
        Entry("FPF, default", fpf.FeedbackParticleFilter(100), "", "0.28 (800 particles)"),
    ]


def lorenz96():
    return [
        enkf(40, 1.06, "0.22"),
        enkf(24, 1.015, "0.18 (with rotations)", square_root=True),
        Entry("FPF, default", fpf.FeedbackParticleFilter(24)),
        localized(7, fpf.ConstantGain(), 16, 1.03, "0.22 (LETKF)"),
        localized(20, fpf.ConstantGain(), 30, 1.015),
    ]


def sparse():
    return [
        Entry("FPF, default", fpf.FeedbackParticleFilter(100), "", "0.43"),
        localized(40, fpf.ChordGain(), 16, 1.0, every=2),
    ]


def score_all(title, model, period, burn_in, entries, n_runs, rows=1000):
    ts = period * np.arange(1, rows + 1)

    def score(estimate, truth):
        errors = jnp.sqrt(jnp.mean((estimate.mean - truth.xs) ** 2, 1))
        return jnp.mean(errors[round(burn_in / period) :])

    columns = "Filter", "N", "Settings", "Mean ± s.e.", "Median", "Worst", "Failed", "DAPPER"
    table(f"{title}, {n_runs} runs", columns)
    options = dict(n_runs=n_runs, key=jr.key(0), t0=0, progress=False, metrics={"score": score})
    for name, filter, settings, listed in entries:
        study = fpf.monte_carlo(filter, model, ts, **options)
        scores = study.scores["score"][study.ok]
        mean = mean_of(scores)
        others = f"{np.median(scores):.3f}", f"{scores.max():.2f}", study.n_failed
        row(name, filter.n_particles, settings, mean, *others, listed)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=16, help="seeds for each filter")
    n_runs = parser.parse_args().runs
    if n_runs < 4:
        parser.error("a standard error needs at least 4 runs, since the last set-ups take half")
    score_all("Lorenz-63", fpf.problems.lorenz63(), 0.25, 16, lorenz63(), n_runs)
    score_all("Lorenz-96", fpf.problems.lorenz96(), 0.05, 20, lorenz96(), n_runs)
    score_all(
        "Sparse Lorenz-96", fpf.problems.lorenz96_sparse(), 0.4, 10, sparse(), n_runs // 2, 250
    )
    laplace = [localized(40, fpf.ChordGain(), 18, 1.0, "0.44", every=2, d=80)]
    model = literature.lorenz96_laplace()
    score_all("Lorenz-96 with Laplace noise", model, 0.1, 10, laplace, n_runs // 2, 600)


if __name__ == "__main__":
    main()
