"""One library on one problem, in a process of its own. It reads a job and writes JSON."""

import importlib
import json
import sys
import time
from pathlib import Path

import numpy as np

from . import timing
from .contenders import OPTIMUM, read_chosen, selected
from .problems import PROBLEMS
from .records import Records
from .sweep import choose, sweep

MARGIN = 1.1
LOST = 3


def optimum(name, records):
    """The mean score of a large filter, or of the exact one where that is known."""
    problem, estimates = PROBLEMS[name], records.xs
    if name in OPTIMUM:
        from . import with_jaxfpf

        kind, n, settings = OPTIMUM[name]
        run = getattr(with_jaxfpf, kind)(name, n)
        estimates = timing.prepare(run, records.ys, "loop", settings)(settings, False)[0]
    return float(np.mean(records.scores(problem, estimates)))


def measure(contender, records, job):
    """A point for each size tried. The least that suffices is then timed in the other modes."""
    name, best, began = job["problem"], job["optimum"], time.process_time()
    module = importlib.import_module(f".with_{contender.library}", __package__)
    build, (mode, *other_modes) = getattr(module, contender.name), module.MODES
    chosen, points = read_chosen().get(contender.label(name), {}), []

    def reaches(n):
        settings = contender.settings(chosen, n)
        trial = timing.prepare(build(name, n), records.ys, mode, settings, job["seed"])

        def scores(estimates):
            return records.scores(PROBLEMS[name], estimates)

        def once(settings):
            estimates, us = trial(settings, False)
            return np.mean(scores(estimates)), us

        if job["choose"]:
            settings, score = choose(once, settings, contender.grid, MARGIN * best)
            point = {}
        else:
            estimates, us = trial(settings)
            score, lost = np.mean(scores(estimates)), np.mean(scores(estimates) > LOST * best)
            point = {"lost": lost, "us": {mode: us}}
        point |= {"n": n, "settings": settings, "ratio": score / best}
        points.append(point | {"reached": bool(score <= MARGIN * best)})
        return points[-1]["reached"]

    if contender.start is None or job["smoke"]:
        reaches(contender.start and 12)
    else:
        sweep(
            reaches,
            contender.start,
            contender.largest,
            lambda: time.process_time() - began < job["cap"],
        )
    points.sort(key=lambda point: point["n"] or 0)
    # A Kalman filter is compared with others of its kind even if it falls short.
    point = next((p for p in points if p["reached"] or p["n"] is None), None)
    for other in other_modes if point and not job["choose"] else ():
        trial = timing.prepare(build(name, point["n"]), records.ys, other, point["settings"])
        point["us"][other] = trial(point["settings"])[1]
    return points


def main(job):
    with np.load(job["records"]) as arrays:
        records = Records(**arrays)
    if job["library"] is None:
        return optimum(job["problem"], records)
    return {
        contender.name: measure(contender, records, job)
        for contender in selected(job["problem"], job["library"], job["filters"], job["choose"])
    }


if __name__ == "__main__":
    Path(sys.argv[2]).write_text(json.dumps(main(json.loads(sys.argv[1]))))
