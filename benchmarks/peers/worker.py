"""Measures one contender in this process and writes the figures as JSON.

Only NumPy is imported up front, because a peer's own environment has no JAX.
"""

import importlib
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

# Runs per call in each way of running JAX code.
BATCH = {"loop": 1, "lax.map": 4, "vmap": 16}
MODES = tuple(BATCH)
PROBE_STEPS = 500
SECONDS = 8


class Setup(NamedTuple):
    """`run(ys, key)` gives one run's means (steps, 3). Outside JAX the key is an integer."""

    run: Callable[[Any, Any], Any]
    settings: str = ""


def _batched(setup: Setup, mode: str, ys: np.ndarray) -> tuple[Callable[..., Any], list[Any]]:
    """A blocking function of a batch of runs, and its arguments for batches of one size."""
    if mode == "numpy":
        return lambda y, seed: setup.run(y[0], seed), [(y[None], i) for i, y in enumerate(ys)]

    import jax

    keys = jax.random.split(jax.random.key(0), len(ys))
    size = min(BATCH[mode], len(ys))
    # The last batch wraps around, since a shorter one would compile again.
    rows = [np.arange(i, i + size) % len(ys) for i in range(0, len(ys), size)]
    compiled = jax.jit(
        {
            "loop": lambda ys, keys: setup.run(ys[0], keys[0]),
            "lax.map": lambda ys, keys: jax.lax.map(lambda one: setup.run(*one), (ys, keys)),
            "vmap": jax.vmap(setup.run),
        }[mode]
    )
    batches = jax.block_until_ready([(jax.device_put(ys[i]), keys[i]) for i in rows])
    return lambda *batch: compiled(*batch).block_until_ready(), batches


def _time(call: Callable[..., Any], batch: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call(*batch)
    return time.perf_counter() - start, result


def probe(setup: Setup, ys: np.ndarray, modes: list[str]) -> dict[str, float]:
    """µs per step and run in each mode, on the start of the data."""
    ys, speeds = ys[:, :PROBE_STEPS], {}
    for mode in modes:
        call, (batch, *_) = _batched(setup, mode, ys)
        call(*batch)
        seconds: list[float] = []
        while sum(seconds) < 0.5:
            seconds.append(_time(call, batch)[0])
        speeds[mode] = 1e6 * min(seconds) / batch[0].size
    return speeds


def score(means: np.ndarray, xs: np.ndarray) -> dict[str, Any]:
    """ARMSE = √(mean |error|²) over the finite runs, with its delta-method standard error."""
    mse = np.square(means.astype(float) - xs).sum(axis=2).mean(axis=1)
    mse = mse[np.isfinite(mse)]
    armse = np.sqrt(mse.mean()) if len(mse) else np.nan
    error = mse.std(ddof=1) / np.sqrt(len(mse)) / (2 * armse) if len(mse) > 1 else np.nan
    return {"armse": armse, "armse_se": error, "runs": len(xs), "failed": len(xs) - len(mse)}


def measure(setup: Setup, xs: np.ndarray, ys: np.ndarray, mode: str) -> dict[str, Any]:
    """Filter all the data, several times. A batch's steady time is its best, and all count."""
    call, batches = _batched(setup, mode, ys)
    first = _time(call, batches[0])[0]
    rounds: list[Any] = []
    while len(rounds) < 2 or np.sum(rounds) < SECONDS:
        seconds, results = zip(*(_time(call, batch) for batch in batches), strict=True)
        rounds.append(seconds)
    best = np.min(rounds, 0)
    means = np.concatenate([np.reshape(result, (-1, *xs.shape[1:])) for result in results])
    return score(means[: len(xs)], xs) | {
        "us": 1e6 * best.mean() / batches[0][0].size,
        "compile_s": max(first - best[0], 0.0),
        "rss_mb": _peak_rss_mb(),
        "mode": mode,
        "settings": setup.settings,
        "precision": means.dtype.name,
        "device": "cpu" if mode == "numpy" else sys.modules["jax"].devices()[0].device_kind,
    }


def _peak_rss_mb() -> float:
    if sys.platform == "win32":
        return np.nan
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main(job: dict[str, Any]) -> dict[str, Any]:
    try:
        module = importlib.import_module(f".with_{job['library']}", __package__)
    except ImportError as error:
        return {"skipped": str(error)}
    setup = getattr(module, job["builder"])(*job["arguments"])
    with np.load(job["data"]) as data:
        xs, ys = data["xs"][: job["runs"]], data["ys"][: job["runs"]]
    if "probe" in job:
        return {"probe": probe(setup, ys, job["probe"])}
    return measure(setup, xs, ys, job["mode"])


if __name__ == "__main__":
    Path(sys.argv[2]).write_text(json.dumps(main(json.loads(sys.argv[1]))))
