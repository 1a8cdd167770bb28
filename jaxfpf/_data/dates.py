"""Dates and durations from any library, and their time zones."""

import datetime
import sys
import warnings

import numpy as np

from .._arguments import arguments, columns
from .._arguments.columns import Foreign

_DATES = datetime.date | np.datetime64
_DURATIONS = datetime.timedelta | datetime.time | np.timedelta64


def as_datetime(value: Foreign, name: str) -> np.ndarray | None:
    """Dates as UTC datetime64, durations as timedelta64, in seconds or finer; else None."""
    if arguments.is_traced(value):
        return None
    if columns.is_pandas(value) and value.ndim == 1:
        pandas = sys.modules["pandas"]
        index = pandas.Index(value)
        index = index.to_timestamp() if isinstance(index, pandas.PeriodIndex) else index
        value = index.tz_convert(None) if getattr(index, "tz", None) else index
    masked = columns.unpack(value, name)
    array = np.asarray(np.ma.getdata(masked))
    if array.dtype == object:
        array = _from_objects(array, name)
    if array.dtype.kind not in "Mm":
        return None
    if array.dtype.kind == "m" and np.datetime_data(array.dtype)[0] in "YM":
        raise TypeError(f"`{name}` counts months or years, whose lengths vary. Give dates instead.")
    # The unit loses its multiple here, as in datetime64[10ms].
    unit, _ = np.datetime_data(np.promote_types(array.dtype, f"{array.dtype.kind}8[s]"))
    array = array.astype(f"{array.dtype.kind}8[{unit}]")
    array[np.ma.getmaskarray(masked)] = "NaT"
    return array


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    """The array as it is, unless it holds dates or durations."""
    items = {k: _unboxed(item) for k, item in enumerate(array.flat) if not columns.is_missing(item)}
    kinds = {k: _kind(item) for k, item in items.items()}
    first = next((k for k, kind in kinds.items() if kind), None)
    if first is None:
        return array
    for k in (k for k, kind in kinds.items() if kind != kinds[first]):
        raise TypeError(
            f"`{name}` has {kinds[first]} in row {first}, but {kinds[k] or repr(items[k])} in row "
            f"{k}. Make them all of one kind, as with pandas.to_datetime or tz_localize."
        )
    moments = np.array([_moment(item) for item in items.values()])
    found = np.full(array.size, "NaT", moments.dtype)
    found[list(items)] = moments
    return found.reshape(array.shape)


def _unboxed(item: Foreign) -> Foreign:
    """pandas' periods and Arrow's scalars, as Python's dates."""
    if hasattr(item, "as_py"):
        return item.as_py()
    return item.to_timestamp() if hasattr(item, "to_timestamp") else item


def _kind(item: object) -> str | None:
    zoned = getattr(item, "tzinfo", None) is not None
    if isinstance(item, _DATES):
        return "a date with a time zone" if zoned else "a date without a time zone"
    return "a duration" if isinstance(item, _DURATIONS) and not zoned else None


def _moment(item: Foreign) -> np.datetime64 | np.timedelta64:
    if hasattr(item, "to_numpy"):
        return item.to_numpy()
    if isinstance(item, datetime.time):
        item = datetime.datetime.combine(datetime.date.min, item) - datetime.datetime.min
    if isinstance(item, _DURATIONS):
        return np.timedelta64(item)  # type: ignore[arg-type]
    if getattr(item, "tzinfo", None):
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(item)


def require_comparable(ts: object, t0: object) -> None:
    """A date without a zone is read as UTC, which beside a zoned one is seldom what was meant."""
    values = {"ts": ts, "t0": t0}
    if any(
        (found := as_datetime(v, k)) is None or found.dtype.kind != "M" for k, v in values.items()
    ):
        return
    zones = {name: _zone(value) for name, value in values.items()}
    if (zones["ts"] is None) == (zones["t0"] is None):
        return
    zoned, naive = ("ts", "t0") if zones["t0"] is None else ("t0", "ts")
    message = f"`{zoned}` is in the time zone {zones[zoned]}, but `{naive}` has none"
    remedy = "Give both a zone, as with tz_localize, or neither."
    # NumPy's dates cannot have a zone, and are in UTC when they come from a zoned column.
    from_numpy = isinstance(values[naive], np.ndarray | np.datetime64)
    if not from_numpy and zones[zoned] not in ("UTC", "Etc/UTC", "tzutc()", "+00:00"):
        raise ValueError(f"{message}. {remedy}")
    warnings.warn(f"{message} and is read as UTC. {remedy}", stacklevel=2)


def _zone(dates: Foreign) -> str | None:
    # A column's type knows its zone: `tz` in pandas and Arrow, and `time_zone` in polars.
    kind = getattr(dates, "dtype", getattr(dates, "type", None))
    if zone := getattr(kind, "tz", None) or getattr(kind, "time_zone", None):
        return str(zone)
    items = np.ma.getdata(columns.unpack(dates, "ts")).flat
    first = next((_unboxed(item) for item in items if not columns.is_missing(item)), None)
    zone = getattr(first, "tzinfo", None)
    return None if zone is None else str(zone)
