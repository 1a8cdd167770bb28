"""Run every contender in its own process, on the same Lorenz data, precision and cores."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from . import lorenz, report
from .contenders import CONTENDERS, NUMPY, Contender

ROOT = Path(__file__).resolve().parents[2]
OWN_ENVIRONMENT = ROOT / ".venv-peers"
NUMPY_STEPS = 40_000
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    add = parser.add_argument
    add("--runs", type=int, default=16, help="independent data sets (default 16)")
    add("--horizon", type=float, default=10.0, help="final time, in steps of 0.001 (default 10)")
    add("--cores", type=int, default=1, help="CPU cores for each contender (default 1)")
    add("--float64", action="store_true", help="double precision (default single)")
    add("--only", nargs="+", metavar="NAME", help="names or their starts: cuthbert jaxfpf-fpf-50")
    add("--out", type=Path, default=ROOT / "benchmarks" / "results", help="folder for the results")
    args = parser.parse_args()
    if args.runs < 1 or args.cores < 1 or not lorenz.DT <= args.horizon < np.inf:
        parser.error(f"--runs and --cores must be at least 1, and --horizon at least {lorenz.DT}")
    for word in args.only or ():
        if not any(_matches(contender, word) for contender in CONTENDERS):
            parser.error(f"--only {word}: choose from {', '.join(c.name for c in CONTENDERS)}")
    if hasattr(os, "sched_getaffinity") and args.cores > len(os.sched_getaffinity(0)):
        parser.error(f"--cores: only {len(os.sched_getaffinity(0))} available")
    return args


def _matches(contender: Contender, word: str) -> bool:
    return f"{contender.name}-".startswith(f"{word}-")


def _pin(cores: int) -> str:
    """Restrict this process, and so its children, and say what holds."""
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(cores)))
    if not hasattr(os, "sched_setaffinity"):
        return "cores not pinned"
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-cores:])
    return f"{cores} core{'s' * (cores > 1)}"


def _call(*command: str | Path) -> None:
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True)


def _reason(error: subprocess.CalledProcessError) -> str:
    lines = error.stderr.strip().splitlines()
    return next((x for x in reversed(lines) if "error" in x.lower()), f"exit {error.returncode}")


def _particles_python() -> Path:
    """`particles` needs NumPy 1, so it gets an environment of its own on first use."""
    python = OWN_ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    installed = OWN_ENVIRONMENT / "installed"
    if not installed.exists():
        print(f"Installing particles into {OWN_ENVIRONMENT}", file=sys.stderr)
        _call(sys.executable, "-m", "venv", "--clear", OWN_ENVIRONMENT)
        _call(python, "-m", "pip", "install", "--only-binary", "numpy", "particles==0.4")
        installed.touch()
    return python


def _run(contender: Contender, data: Path, runs: int, steps: int) -> dict[str, Any]:
    try:
        python = _particles_python() if contender.library == "particles" else sys.executable
    except subprocess.CalledProcessError as error:
        return {"skipped": f"its environment could not be built: {_reason(error)}"}

    def work(**task: Any) -> dict[str, Any]:
        arguments = [contender.n] if contender.n else []
        job = contender._asdict() | {"arguments": arguments, "data": str(data), "runs": runs} | task
        answer = data.with_name("answer.json")
        try:
            _call(python, "-m", f"{__package__}.worker", json.dumps(job), answer)
        except subprocess.CalledProcessError as error:
            print(error.stderr, file=sys.stderr)
            return {"crashed": _reason(error)}
        return json.loads(answer.read_text())

    if contender.modes == NUMPY:
        runs = min(runs, max(2, NUMPY_STEPS // steps))
    if len(contender.modes) == 1:
        return work(mode=contender.modes[0]) | {"probe": {}}
    # The search has its own process, to keep it out of the compile time and the peak memory.
    found = work(probe=contender.modes)
    if "probe" not in found:
        return found
    return found | work(mode=min(found["probe"], key=found["probe"].get))


def main() -> int:
    args = _parse()
    precision, steps = "float64" if args.float64 else "float32", round(args.horizon / lorenz.DT)
    title = f"Lorenz, T = {args.horizon:g}, {args.runs} runs, {precision}, {_pin(args.cores)}"
    os.environ["JAX_ENABLE_X64"] = str(int(args.float64))
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "0"
    args.out.mkdir(parents=True, exist_ok=True)

    results: report.Results = {}
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(scratch) / "lorenz.npz"
        xs, ys = lorenz.simulate(args.runs, steps)
        np.savez(data, xs=xs, ys=ys.astype(precision))
        for contender in CONTENDERS:
            if not args.only or any(_matches(contender, word) for word in args.only):
                print(f"Running {contender.name}", file=sys.stderr)
                result = results[contender] = _run(contender, data, args.runs, steps)
                if "us" in result:
                    print(f"  {result['us']:.2f} µs, ARMSE {result['armse']:.3f}", file=sys.stderr)

    text = "\n\n".join([f"## {title}", report.table(results), report.ratios(results)])
    print(text)
    (args.out / "peers.md").write_text(text + "\n", encoding="utf-8")
    figures = {contender.name: result for contender, result in results.items()}
    (args.out / "peers.json").write_text(json.dumps(figures, indent=1))
    if find_spec("matplotlib"):
        report.plot(results, args.runs, title, args.out / "peers.png")
    else:
        print("No plot: matplotlib is not installed.", file=sys.stderr)
    return int(any("crashed" in result for result in results.values()))


if __name__ == "__main__":
    sys.exit(main())
