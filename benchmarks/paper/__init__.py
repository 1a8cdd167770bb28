"""Wang and Luo's tables and figures, measured. Pictures go to benchmarks/results/."""

from pathlib import Path

from matplotlib.figure import Figure

RESULTS = Path(__file__).parents[1] / "results"


def figure(rows, columns, size):
    return Figure(figsize=size, layout="constrained").subplots(rows, columns)


def save(ax, name):
    RESULTS.mkdir(exist_ok=True)
    ax.figure.savefig(RESULTS / f"paper_{name}.png", dpi=90)
