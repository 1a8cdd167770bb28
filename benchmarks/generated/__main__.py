"""The default filter on a few hundred models drawn at random.

    python -m benchmarks.generated [--families scalar plane] [--particles 100 400] [--seed 1000]

With one or two states, a grid gives the exact filter. A model's score is then the time mean of
|mean − exact mean| in exact standard deviations, and it is bad above 0.25. The nearly Gaussian
models' score is the RMS error over the EKF's, and it is bad above 1.15. Model k of a family has the
seed `--seed` + k. The default's constants were chosen on seeds below 1,000.
"""

import argparse
from functools import partial

import numpy as np

import jaxfpf as fpf

from ..common import on_each_core, row, table
from .models import FAMILIES, score

BAD_AGAINST_GRID, BAD_AGAINST_EKF = 0.25, 1.15


def measure(family, options):
    """The table's lines for one family, and its worst models."""
    generate, count = FAMILIES[family]
    seeds = range(options.seed, options.seed + count)
    draws = [generate(seed) for seed in seeds]
    exact = draws[0].sd is not None
    kinds = {"FPF": fpf.FeedbackParticleFilter}
    kinds |= {"Bootstrap": fpf.BootstrapParticleFilter} if exact else {}
    lines, worst = [], []
    for n in options.particles:
        for name, kind in kinds.items():
            scores = np.array([score(kind(n), *pair) for pair in zip(draws, seeds, strict=True)])
            levels = np.quantile(scores, [0.1, 0.5, 0.9, 1], method="inverted_cdf")
            bad = np.sum(scores > (BAD_AGAINST_GRID if exact else BAD_AGAINST_EKF))
            lines.append((family, count, name, n, *(f"{x:.3f}" for x in levels), bad))
            if name == "FPF":
                ranked = np.argsort(-scores)[: options.worst]
                worst += [
                    (family, n, seeds[k], f"{scores[k]:.3f}", draws[k].description) for k in ranked
                ]
    return lines, worst


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--families", nargs="+", choices=list(FAMILIES), default=list(FAMILIES))
    parser.add_argument("--particles", nargs="+", type=int, default=[100, 400])
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--worst", type=int, default=2, help="models to list for each size")
    options = parser.parse_args()
    header = "Family", "Models", "Filter", "N", "10%", "Median", "90%", "Worst", "Bad"
    table(f"Scores from seed {options.seed} on", header)
    listed = []
    for lines, worst in on_each_core(partial(measure, options=options), options.families):
        listed += worst
        for line in lines:
            row(*line)
    table("The FPF's worst models", ["Family", "N", "Seed", "Score", "Model"], listed)


if __name__ == "__main__":
    # Spawned processes cannot find a function that a package's `__main__` defines under that name.
    from benchmarks.generated.__main__ import main as importable_main

    importable_main()
