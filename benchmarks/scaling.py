"""How time and memory scale, on Linux. Each figure has a new process; keep the machine idle."""

import multiprocessing
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jaxfpf as fpf

from .common import KEY, main, steps, study, table

FPF = fpf.FeedbackParticleFilter


def apart(function, *args, cores=None):
    """function(*args) in a new process, and that process's peak memory in MB."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:cores])
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_with_memory, function, *args).result()
    finally:
        os.sched_setaffinity(0, allowed)


def _with_memory(function, *args):
    return function(*args), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def seconds(call, repeats=3):
    """The first call's time, and the best of the later ones."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return times[0], min(times[1:])


def _lorenz_study(x64, runs=64, end=2):
    with jax.enable_x64(x64):
        return min(
            study(FPF(50), fpf.problems.lorenz(), steps(0.001, end), runs).seconds for _ in range(3)
        )


def _lorenz_run(particles, rows):
    model, ts = fpf.problems.lorenz(), 0.001 * np.arange(1, rows + 1)
    ys = fpf.simulate(model, ts, key=KEY).ys
    return seconds(lambda: fpf.run(FPF(particles), model, ts, ys, key=KEY), 2)


def _cubic_run():
    model, ts = fpf.problems.cubic_sensor(100), steps(0.01, 40)
    ys, filter = fpf.simulate(model, ts, key=KEY).ys, FPF(50, fpf.DecompositionGain(0.01))
    return seconds(lambda: fpf.run(filter, model, ts, ys, key=KEY), 1)


def _online(rows=2000):
    model, filter, ts = fpf.problems.lorenz(), FPF(50), 0.001 * np.arange(1, rows + 1)
    ys = np.asarray(fpf.simulate(model, ts, key=KEY).ys)
    step = jax.jit(lambda state, t, y: filter.step(model, state, t, y))

    def loop():
        state = filter.init(model, 0.0, key=KEY)
        for t, y in zip(ts, ys, strict=True):
            state, estimate = step(state, t, y)
            estimate.mean.block_until_ready()

    return [
        seconds(call)[1] / rows * 1e6
        for call in (loop, lambda: fpf.run(filter, model, ts, ys, key=KEY))
    ]


def _outputs(rows):
    """XLA's own count of a run's working memory and of its results, in MB."""
    model, ts = fpf.problems.lorenz(), 0.001 * np.arange(1, rows + 1)
    run = jax.jit(lambda ys: fpf.run(FPF(50), model, ts, ys, key=KEY))
    memory = run.lower(np.zeros(rows)).compile().memory_analysis()
    return memory.temp_size_in_bytes / 2**20, memory.output_size_in_bytes / 2**20


def report(title, rows):
    table(title, ["", "Measured", "Target"], rows)


def throughput():
    one, two = (apart(_lorenz_study, False, cores=cores)[0] for cores in (1, 2))
    double = apart(_lorenz_study, True, cores=2)[0]
    report(
        "monte_carlo, Lorenz, 50 particles",
        [
            [
                "µs a step and run on one core, and on two",
                f"{one / 0.128:.1f}, {two / 0.128:.1f}",
                "",
            ],
            ["Two cores over one, speed", f"{one / two:.2f}", "≥ 1.7"],
            ["float64 over float32, time", f"{double / two:.2f}", "≤ 2.5"],
        ],
    )


def memory():
    few, many = (apart(_lorenz_study, False, runs, 0.05)[1] for runs in (1000, 10_000))
    (_, large), peak = apart(_lorenz_run, 10_000, 3)
    report(
        "Peak memory of the process",
        [
            ["10,000 particles", f"{peak:.0f} MB, {large / 3:.2f} s a step", "< 1,000 MB"],
            ["10,000 runs over 1,000", f"{many / few:.2f} ({many:.0f} MB)", "≈ 1"],
        ],
    )


def latency():
    (first, short), (_, long) = (apart(_lorenz_run, 50, rows)[0] for rows in (10_000, 100_000))
    working = [apart(_outputs, rows)[0] for rows in (10_000, 100_000)]
    step, scanned = apart(_online)[0]
    report(
        "Single runs, 50 particles",
        [
            ["First result, Lorenz, 10,000 rows", f"{first:.1f} s", "≤ 5 s"],
            [
                "First result, joint cubic sensor, d = 100, 4,000 rows",
                f"{apart(_cubic_run)[0][0]:.1f} s",
                "≤ 20 s",
            ],
            ["100,000 rows over 10,000, time", f"{long / short:.1f}", "≈ 10"],
            [
                "Working memory and results at these lengths, MB",
                "; ".join(f"{a:.1f} and {b:.1f}" for a, b in working),
                "",
            ],
            [
                "A jitted online step less a step of `run`",
                f"{step:.0f} − {scanned:.0f} µs",
                "< 100 µs",
            ],
        ],
    )


if __name__ == "__main__":
    main(__doc__, {"throughput": throughput, "memory": memory, "latency": latency})
