"""The table, the ratios against the speed targets, and the plot of error against time."""

import math
from itertools import groupby
from pathlib import Path
from typing import Any

from .contenders import Contender
from .worker import MODES, PROBE_STEPS

Results = dict[Contender, dict[str, Any]]

PEER_PF, PEER_ENKF = "cuthbert-pf-500", "cuthbert-enkf-50"
# Ours, the peer, the modes compared, the least speed-up, and the greatest ratio of ARMSEs.
TARGETS = (
    ("jaxfpf-fpf-50", PEER_PF, "best", 2, 1.05),
    ("jaxfpf-decomposition-50", PEER_PF, "best", 2, None),
    ("jaxfpf-constant-50", PEER_ENKF, "best", 2, None),
    ("jaxfpf-enkf-50", PEER_ENKF, "best", 2, None),
    ("jaxfpf-pf-500", PEER_PF, "alone", 1, None),
    ("jaxfpf-pf-500", PEER_PF, "batch", 1, None),
)
COLOURS = {"jaxfpf": "#0072b2", "cuthbert": "#d55e00", "dynamax": "#009e73", "filterpy": "#cc79a7"}


def _markdown(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _measured(results: Results) -> Results:
    return {contender: result for contender, result in results.items() if "us" in result}


def table(results: Results) -> str:
    header = ["Filter", "µs/step/run", "ARMSE", "Failed/runs", "Compile, s", "Peak RSS, MB"]
    header += ["Mode", " / ".join(MODES) + ", µs", "Settings"]
    rows = [
        [
            contender.name,
            f"{r['us']:.2f}",
            f"{r['armse']:.3f} ± {r['armse_se']:.3f}",
            f"{r['failed']}/{r['runs']}",
            f"{r['compile_s']:.1f}",
            f"{r['rss_mb']:.0f}",
            r["mode"],
            " / ".join(f"{r['probe'][m]:.2f}" if m in r["probe"] else "–" for m in MODES),
            ", ".join(filter(None, [r["device"], r["precision"], r["settings"]])),
        ]
        for contender, r in _measured(results).items()
    ]
    notes = [
        f"Each runs in the fastest of the modes tried on the first {PROBE_STEPS} steps."
        " Compile time is the first call less a steady one. ARMSE ± its standard error leaves out"
        " failed runs. NumPy peers compute in float64 and may use fewer runs, in which case their"
        " ARMSE is not comparable with the rest."
    ]
    for contender, r in results.items():
        notes += [
            f"- {contender.name} {why}: {r[why]}" for why in ("skipped", "crashed") if why in r
        ]
    return "\n\n".join([_markdown(header, rows), *notes])


def _speed(result: dict[str, Any], modes: str) -> float:
    probe = result["probe"]
    if modes == "batch":
        return min(probe["lax.map"], probe["vmap"])
    return probe["loop"] if modes == "alone" else result["us"]


def ratios(results: Results) -> str:
    named = {contender.name: result for contender, result in _measured(results).items()}
    rows = []
    for ours, peer, modes, least, greatest in TARGETS:
        if ours not in named or peer not in named:
            continue
        speedup = _speed(named[peer], modes) / _speed(named[ours], modes)
        error = named[ours]["armse"] / named[peer]["armse"]
        met = speedup >= least and error <= (greatest or math.inf) and not named[ours]["failed"]
        target = f"speed-up ≥ {least}" + (f", ARMSE ratio ≤ {greatest}" if greatest else "")
        figures = [f"{speedup:.2f}", f"{error:.3f}", target, "yes" if met else "no"]
        rows.append([ours, peer, modes, *figures])
    header = ["Filter", "Against", "Modes", "Speed-up", "ARMSE ratio", "Target", "Met"]
    return _markdown(header, rows) if rows else "No ratios: they need both jaxfpf and cuthbert."


def plot(results: Results, runs: int, title: str, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    figure = Figure(figsize=(9, 4.8), layout="constrained")
    axes = figure.subplots()
    markers = {"fpf": "o", "decomposition": "D", "constant": "v", "enkf": "^", "pf": "s"}
    finite = [item for item in _measured(results).items() if math.isfinite(item[1]["armse"])]
    for (library, builder, label), group in groupby(finite, lambda item: item[0][:3]):
        contenders, points = zip(*group, strict=True)
        sizes = ", ".join(str(c.n) for c in contenders if c.n)
        fewer = points[0]["runs"] < runs
        label = f"{library} {label}" + (f" ({sizes})" if sizes else "")
        axes.plot(
            [r["us"] for r in points],
            [r["armse"] for r in points],
            marker=markers.get(builder, "X"),
            markersize=8,
            color=COLOURS.get(library, "#555555"),
            markerfacecolor="white" if fewer else None,
            linestyle="-" if len(points) > 1 else "",
            label=label + (f", {points[0]['runs']} runs only" if fewer else ""),
        )
        if len(points) > 1:
            for c, r in zip(contenders, points, strict=True):
                at = (r["us"], r["armse"])
                axes.annotate(str(c.n), at, (5, 5), textcoords="offset points", fontsize=8)
    axes.margins(0.08)
    axes.set(xscale="log", yscale="log", title=title)
    axes.set(xlabel="µs per step and run", ylabel="ARMSE")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_minor_formatter(NullFormatter())
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(MaxNLocator(6) if high < 5 * low else LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_minor_formatter(NullFormatter())
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    if finite:
        figure.legend(loc="outside right center", frameon=False, fontsize=9)
    figure.savefig(path, dpi=100)
