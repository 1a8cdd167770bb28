"""Time and memory of `jax.grad` through `run`: Lorenz, 50,000 steps, 50 particles, float32.

    python -m benchmarks.gradient_cost [chord] [decomposition]

Each gain has a process of its own, whose peak memory includes JAX itself and the compiler.
"""

import argparse
import multiprocessing
import resource
import sys
import time

import jax
import numpy as np

import jaxfpf as fpf

from .common import row, table

GAINS = {"chord": (fpf.ChordGain, 0.3), "decomposition": (fpf.DecompositionGain, 2.0)}


def measure(name):
    model, ts = fpf.problems.lorenz(), 0.001 * np.arange(1, 50_001)
    truth = fpf.simulate(model, ts, key=jax.random.key(0))
    gain, bandwidth = GAINS[name]

    def loss(bandwidth, ys, xs):
        filter = fpf.FeedbackParticleFilter(50, gain(bandwidth))
        estimate = fpf.run(filter, model, ts, ys, key=jax.random.key(1), throw=False)
        return fpf.metrics.rmse(estimate.mean, xs)

    arguments = bandwidth, truth.ys, truth.xs
    programs = [jax.jit(f).lower(*arguments).compile() for f in (loss, jax.grad(loss))]

    def seconds(program):
        start = time.perf_counter()
        jax.block_until_ready(program(*arguments))
        return time.perf_counter() - start

    forward, backward = np.min([[seconds(program) for program in programs] for _ in range(3)], 0)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    buffers = programs[1].memory_analysis().temp_size_in_bytes
    times = f"{forward:.2f}", f"{backward:.2f}", f"{backward / forward:.1f}"
    row(f"{gain.__name__}({bandwidth})", *times, f"{buffers / 1e6:.0f}", f"{peak / 1e6:.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("gains", nargs="*", help=f"any of {', '.join(GAINS)}; by default both")
    names = parser.parse_args().gains or list(GAINS)
    if unknown := set(names) - set(GAINS):
        parser.error(f"unknown gain: {', '.join(sorted(unknown))}")
    table(
        "The targets are a ratio of at most 6 and a peak below 1000 MB. Best of 3.",
        ("Gain", "Run (s)", "Gradient (s)", "Ratio", "Gradient's buffers (MB)", "Peak (MB)"),
    )
    for name in names:
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(name,))
        process.start()
        process.join()
        if process.exitcode:
            sys.exit(process.exitcode)
