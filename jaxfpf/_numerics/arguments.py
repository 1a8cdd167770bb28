"""Turning what users pass into arrays and numbers, or refusing it by name."""

import math
import numbers
import sys
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_none(node: Any) -> bool:
    return node is None


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(
        value,
        pandas.DataFrame | pandas.Series | pandas.Index | pandas.api.extensions.ExtensionArray,
    )


def numeric(value: Any, name: str) -> np.ndarray | Array:
    """Real numbers at their own precision, on the host unless traced; NaN where missing."""
    if is_traced(value):
        array: Any = jnp.asarray(value)
    else:
        try:
            array = np.ma.asarray(value.to_numpy() if is_pandas(value) else value)
        except ValueError as error:
            raise ValueError(f"`{name}` is ragged: give every row the same length.") from error
        mask, array = np.ma.getmaskarray(array), np.asarray(array.data)
        if array.dtype == object:
            array = _from_objects(array, name)
        if mask.any() and array.dtype.kind in "biuf":
            array = np.where(mask, np.nan, array)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"`{name}` must hold real numbers, but its type is {array.dtype}.")
    return array


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    missing = getattr(sys.modules.get("pandas"), "NA", None)
    values = np.full(array.shape, np.nan)
    for index, item in np.ndenumerate(array):
        if isinstance(item, numbers.Real | np.bool_):
            values[index] = item
        elif item is not None and item is not missing and item is not np.ma.masked:
            where = f" in row {index[0]}" if index else ""
            raise TypeError(f"`{name}` must hold real numbers, but has {item!r}{where}.")
    return values


def parameter(value: Any, name: str) -> Array:
    """A floating-point leaf of a module. It stays concrete under `jit`, so it can be checked."""
    if value is None:
        raise TypeError(f"`{name}` must hold real numbers, but it is None.")
    array = numeric(value, name)
    if isinstance(array, np.ndarray) and not np.isfinite(array).all():
        raise ValueError(f"`{name}` must be finite, but it has NaN or infinite entries.")
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array, dtype=float if array.dtype != np.float32 else np.float32)


def bounded(
    value: Any, name: str, low: int | float, high: int | float = math.inf, *, closed: bool = False
) -> Array:
    """A scalar parameter in (low, high], or in [low, high] if `closed`."""
    array = parameter(value, name)
    if array.ndim:
        raise ValueError(f"`{name}` must be a scalar, but its shape is {array.shape}.")
    if not is_traced(array):
        number = float(array)
        if number < low or number > high or (number == low and not closed):
            bounds = f"{'at least' if closed else 'above'} {low:g}"
            bounds += f" and at most {high:g}" if high < math.inf else ""
            raise ValueError(f"`{name}` must be {bounds}, but it is {number:g}.")
    return array


def count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, but it is {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, but it is {value}.")
    return int(value)


def indices(value: Any, name: str) -> tuple[int, ...]:
    """Distinct component numbers."""
    if isinstance(value, np.ndarray | Array):
        value = value.tolist()
    if not isinstance(value, Iterable):
        raise TypeError(f"`{name}` must be a list of component numbers, such as [{value!r}].")
    found = tuple(count(item, f"{name}[{k}]", least=0) for k, item in enumerate(value))
    if len(set(found)) < len(found):
        raise ValueError(f"`{name}` lists a component twice: {list(found)}.")
    return found


def require_within(found: tuple[int, ...], size: int, name: str) -> None:
    if found and max(found) >= size:
        raise ValueError(
            f"`{name}` lists component {max(found)}, but they are numbered 0 to {size - 1}."
        )


def require_instance(value: Any, kind: Any, name: str, example: str) -> None:
    if not isinstance(value, kind):
        got = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"`{name}` must be {example}, but got {got}.")


def form(array: Any) -> str:
    """Such as float32[3, 50]. A study's folder stores it, so the spelling stays."""
    return f"{array.dtype}{list(array.shape)}"


def require_format(found: int, newest: int, what: str) -> None:
    if found > newest:
        raise ValueError(f"{what} has format {found}, from a later jaxfpf. Upgrade to read it.")


def cast(tree: Any, dtype: Any) -> Any:
    """The same tree, with every floating-point array at one precision."""

    def convert(leaf: Any) -> Any:
        floating = isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf.astype(dtype) if floating else leaf

    return jax.tree.map(convert, tree)
