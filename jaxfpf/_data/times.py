"""Time stamps of any kind, held so that float32 loses none of their digits."""

import math
import sys
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._arguments import arguments
from .._types import Known, Times
from .dates import as_datetime

Parts = Float[Array | np.ndarray, "... 3"]


class Stamps(NamedTuple):
    """Times in seconds if they were dates, each as three floats that add up to it."""

    parts: Parts
    spacing: Known  # how finely the user's own type resolves each time
    dated: Known


def namespace(*values: object) -> ModuleType:
    """NumPy while the values are known, so that they can be refused before anything runs."""
    return jnp if arguments.is_traced(values) else np


def stamps(value: object, name: str, dtype: DTypeLike) -> Stamps:
    if isinstance(value, float) and abs(value) < 1e30:
        # One plain number, as an online step gets, is not worth the general route's delay.
        rounded = np.dtype(dtype).type
        high = float(rounded(value))
        middle = float(rounded(value - high))
        three = np.array([high, middle, value - high - middle], dtype)
        return Stamps(three, np.array(math.ulp(value), dtype), np.bool_(False))
    if (moments := as_datetime(value, name)) is not None:
        ticks = moments.astype(np.int64)
        unit = np.ones((), f"m8[{np.datetime_data(moments.dtype)[0]}]")
        seconds, rest = np.divmod(ticks, np.timedelta64(1, "s") // unit)
        below = np.where(np.isnat(moments), np.nan, rest * (unit / np.timedelta64(1, "s")))
        parts = _split(seconds.astype(float), below, dtype)
        return Stamps(parts, np.zeros(moments.shape, dtype), np.bool_(moments.dtype.kind == "M"))

    times = arguments.numeric(value, name)
    if arguments.is_traced(times):
        times = lax.stop_gradient(times)
    xp = namespace(times)
    if times.dtype.itemsize < 4 and times.dtype.kind != "f":
        times = times.astype(np.int32)
    if times.dtype.kind == "f":
        spacing, whole, fraction = xp.abs(xp.spacing(times)), times, xp.zeros_like(times)
    else:
        fraction = (times % 4096).astype(float)
        spacing, whole = 0 * fraction, (times - times % 4096).astype(float)
    return Stamps(_split(whole, fraction, dtype), spacing.astype(dtype), np.bool_(False))


def _split(whole: Known, fraction: Known, dtype: DTypeLike) -> Parts:
    parts = []
    with np.errstate(invalid="ignore", over="ignore"):
        for _ in range(3):
            parts.append((whole + fraction).astype(dtype))
            whole = whole - parts[-1]
    return namespace(whole).stack(parts, -1)


def elapsed(later: Parts, earlier: Parts) -> Array | np.ndarray:
    """later − earlier, for times in parts."""
    with np.errstate(invalid="ignore"):
        high, middle, low = (later[..., k] - earlier[..., k] for k in range(3))
        # When the high part ticks over, the middle difference is large and has been rounded.
        back = middle - later[..., 1]
        lost = (later[..., 1] - (middle - back)) - (earlier[..., 1] + back)
        return (high + middle) + (lost + low)


def labels(ts: object, seconds: Array | np.ndarray, traced: bool) -> Times:
    """What a result keeps as its `ts`: the user's own times, unless it has to leave `jit`."""
    if traced:
        return seconds
    dates = as_datetime(ts, "ts")
    if dates is not None and arguments.is_pandas(ts):
        return sys.modules["pandas"].Index(ts)
    return arguments.numeric(ts, "ts") if dates is None else dates
