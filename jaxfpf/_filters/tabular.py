"""Results as pandas tables. pandas is optional, so it is imported on use."""

from typing import Any

import numpy as np


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("`to_pandas` needs pandas: pip install pandas") from error
    return pandas


def frame(ts: Any, columns: dict[str, Any], states: Any) -> Any:
    """One row for each time. An array of shape (T, k) becomes the columns name_0, name_1, …"""
    if np.ndim(states) != 2:
        raise ValueError(
            f"`to_pandas` needs one whole run, but the states' shape is {np.shape(states)}."
        )
    pandas = import_pandas()
    flat: dict[str, Any] = {}
    for name, values in columns.items():
        values = np.asarray(values)
        flat |= (
            {name: values}
            if values.ndim == 1
            else {f"{name}_{k}": v for k, v in enumerate(values.T)}
        )
    index = ts if isinstance(ts, pandas.Index) else pandas.Index(np.asarray(ts), name="t")
    return pandas.DataFrame(flat, index=index)
