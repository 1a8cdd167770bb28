"""Error against time, one panel for each problem."""

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from .contenders import LIBRARIES, OURS
from .problems import PROBLEMS
from .report import curves, time
from .worker import MARGIN

_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#555555", "#e69f00"
COLOURS = dict(zip(LIBRARIES, _COLOURS, strict=True))
MARKERS = {"feedback": "o", "mixture": "D", "pf": "s", "enkf": "^", "ienks": "*", "ukf": "P"}
MARKERS |= {"local": "v", "local_enkf": "v", "letkf": "v", "pfilter": "s", "moments": "h"}
CEILING = 3


def draw(results, path):
    figure = Figure(figsize=(13, 9.5), layout="constrained")
    panels, lines = list(figure.subplots(3, 4).flat), {}
    for name, axes in zip([name for name in PROBLEMS if name in results], panels, strict=False):
        for curve in curves(name, results[name]):
            ours = curve.contender.name in OURS
            (lines[curve.title],) = axes.plot(
                [time(point) for point in curve.points],
                [min(point["ratio"], CEILING) for point in curve.points],
                color=COLOURS[curve.contender.library],
                marker=MARKERS.get(curve.contender.name, "X"),
                markerfacecolor=None if ours else "none",
                linewidth=2.2 if ours else 0.9,
            )
        axes.axhline(MARGIN, color="black", linestyle=":", linewidth=1)
        axes.set(title=PROBLEMS[name].title, xlabel="µs for a row", xscale="log", yscale="log")
        axes.set_yticks(
            [1, MARGIN, 1.5, 2, CEILING], ["1", f"{MARGIN}", "1.5", "2", f"≥ {CEILING}"]
        )
        axes.xaxis.set_major_formatter("{x:g}")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_minor_formatter(NullFormatter())
    for axes in panels[len(results) :]:
        axes.set_axis_off()
    figure.supylabel("Score over the optimum's")
    panels[-1].legend(lines.values(), lines, loc="center", frameon=False, fontsize=9)
    figure.savefig(path, dpi=100)
