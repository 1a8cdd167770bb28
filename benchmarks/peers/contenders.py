"""Who runs. `builder` names a function in `with_<library>.py` that returns a `Setup`."""

from typing import NamedTuple

from .worker import MODES

NUMPY = ("numpy",)


class Contender(NamedTuple):
    library: str
    builder: str
    title: str
    n: int | None = None
    modes: tuple[str, ...] = ("loop", "vmap")

    @property
    def name(self) -> str:
        return f"{self.library}-{self.builder}" + (f"-{self.n}" if self.n else "")


# Sizes that only extend a curve in the plot have one mode, to save the search. For cuthbert's PF it
# is the loop: under vmap the ESS test becomes a select, so it resamples at every step.
CONTENDERS = (
    Contender("jaxfpf", "fpf", "FPF", 20, ("vmap",)),
    Contender("jaxfpf", "fpf", "FPF", 50),
    Contender("jaxfpf", "fpf", "FPF", 100, ("loop",)),
    Contender("jaxfpf", "decomposition", "FPF, decomposition gain", 50),
    Contender("jaxfpf", "constant", "FPF, constant gain", 50),
    Contender("jaxfpf", "enkf", "EnKF", 50),
    Contender("jaxfpf", "pf", "PF", 500, MODES),
    Contender("jaxfpf", "ekf", "EKF"),
    Contender("cuthbert", "pf", "PF", 100, ("loop",)),
    Contender("cuthbert", "pf", "PF", 500, MODES),
    Contender("cuthbert", "pf", "PF", 2000, ("loop",)),
    Contender("cuthbert", "enkf", "EnKF", 50, MODES),
    Contender("dynamax", "ekf", "EKF", modes=MODES),
    Contender("filterpy", "ekf", "EKF", modes=NUMPY),
    Contender("particles", "pf", "PF", 500, NUMPY),
)
