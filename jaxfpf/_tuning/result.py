"""What `tune` returns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import final

import numpy as np
from jaxtyping import Array, Float, Int

from .._filters.base import AbstractFilter
from .._model.model import Model
from .._results.tabular import Table, import_pandas


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuned:
    """The filter and model that did best on the held-out runs, and how they were found.

    `losses[k]` is the mean loss of the training runs after k steps, NaN if one of them failed.
    `validation_losses` are those of the held-out runs after `validation_steps` steps, of which
    the first is 0 and `best_step` is the one returned. `skipped` counts the steps not taken
    because they were not finite. `learned` holds the learned arrays by name, and `unsettled`
    names those that were still on their way when the steps ran out.
    """

    filter: AbstractFilter
    model: Model
    learned: dict[str, Array]
    losses: Float[np.ndarray, " steps"]
    validation_steps: Int[np.ndarray, " checks"]
    validation_losses: Float[np.ndarray, " checks"]
    best_step: int
    skipped: int
    interrupted: bool
    unsettled: tuple[str, ...]
    _errors: Callable[[], dict[str, Array]] | None

    @functools.cached_property
    def standard_errors(self) -> dict[str, Array]:
        """For each entry of `learned`, in its own unit, if the loss was the likelihood.

        They come from the observed information, which is computed on the first request.
        """
        if self._errors is None:
            raise ValueError(
                "A pickled result keeps `standard_errors` only if they were read first."
            )
        errors = self._errors()
        return {name: errors[name] for name in self.learned}

    def __getstate__(self) -> dict[str, object]:
        # The traced likelihood cannot be pickled.
        return vars(self) | {"_errors": None}

    def to_pandas(self) -> Table:
        """A DataFrame indexed by step, with NaN where a loss was not evaluated."""
        pandas = import_pandas()
        columns = {
            "loss": pandas.Series(self.losses),
            "validation_loss": pandas.Series(self.validation_losses, self.validation_steps),
        }
        return pandas.DataFrame(columns).rename_axis("step")

    def __repr__(self) -> str:
        notes = f", {self.skipped} skipped (gradient or step not finite)" * bool(self.skipped)
        lines = [f"Tuned in {len(self.losses)} step(s){notes}{', interrupted' * self.interrupted}"]
        if len(self.validation_losses):
            (best,) = self.validation_losses[self.validation_steps == self.best_step]
            first = self.validation_losses[0]
            lines.append(f"  held-out loss  {first:.5g} → {best:.5g} (step {self.best_step})")
        for name, value in list(self.learned.items())[:6]:
            entries = ", ".join(f"{entry:.5g}" for entry in np.ravel(value)[:4])
            small = value.ndim < 2 and value.size <= 4
            lines.append(f"  {name}  {entries if small else f'of shape {value.shape}'}")
        if len(self.learned) > 6:
            lines.append(f"  and {len(self.learned) - 6} more arrays")
        if self.unsettled:
            names = ", ".join(self.unsettled[:3])
            lines.append(f"  STILL IMPROVING in {names}: tune the result again, or raise `steps`")
        return "\n".join(lines)
