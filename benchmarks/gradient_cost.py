"""Time and memory of `jax.grad` through `run`: Lorenz, 50,000 steps, 50 particles, float32.

Each gain has a process of its own, whose peak memory includes JAX itself and the compiler.
"""

import functools

import jax

import jaxfpf as fpf

from .common import KEY, apart, main, seconds, steps, table

GAINS = {"chord": (fpf.ChordGain, 0.3), "decomposition": (fpf.DecompositionGain, 2.0)}


def measure(gain, bandwidth):
    model, ts = fpf.problems.lorenz(), steps(0.001, 50)
    truth = fpf.simulate(model, ts, key=KEY)

    def loss(bandwidth, ys, xs):
        filter = fpf.FeedbackParticleFilter(50, gain(bandwidth))
        estimate = fpf.run(filter, model, ts, ys, key=jax.random.key(1), throw=False)
        return fpf.metrics.rmse(estimate.mean, xs)

    arguments = bandwidth, truth.ys, truth.xs
    programs = [jax.jit(f).lower(*arguments).compile() for f in (loss, jax.grad(loss))]
    forward, backward = (seconds(functools.partial(p, *arguments), 2)[1] for p in programs)
    return forward, backward, programs[1].memory_analysis().temp_size_in_bytes / 2**20


def report(gain, bandwidth):
    (forward, backward, buffers), peak = apart(measure, gain, bandwidth)
    rows = [
        ["Gradient over run, time", f"{backward / forward:.1f} ({backward:.2f} s)", "≤ 6"],
        ["Peak memory, and the gradient's buffers", f"{peak:.0f}, {buffers:.0f} MB", "< 1,000 MB"],
    ]
    table(f"{gain.__name__}({bandwidth})", ["", "Measured", "Target"], rows)


if __name__ == "__main__":
    main(__doc__, {name: functools.partial(report, *case) for name, case in GAINS.items()})
