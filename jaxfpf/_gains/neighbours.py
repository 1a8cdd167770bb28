"""Lists of the sensors near each state, in place of a table of all distances."""

import numpy as np
import scipy

from .._arguments import arguments


def checked(neighbours: object, shape: tuple[int, ...]) -> np.ndarray:
    found = np.asarray(arguments.numeric(neighbours, "neighbours"))
    if found.dtype.kind not in "iu" or found.shape != shape:
        raise ValueError(
            f"`neighbours` must be sensor numbers in the shape of `distances`, {shape}, but it is "
            f"{arguments.form(found)}. Fill a short row with −1."
        )
    ordered = np.sort(found, 1)
    if (twice := (ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)).any():
        raise ValueError(f"`neighbours` lists a sensor twice in row {twice.any(1).argmax()}.")
    return found.astype(np.int32)


def within(
    states: object, sensors: object, reach: float, period: object
) -> tuple[np.ndarray, np.ndarray]:
    """For each state, the distances and numbers of the sensors within `reach`; −1 fills a row."""
    here, there = (_points(*each) for each in ((states, "states"), (sensors, "sensors")))
    if here.shape[1] != there.shape[1]:
        raise ValueError(
            f"`states` have {here.shape[1]} coordinate(s), but `sensors` have {there.shape[1]}."
        )
    box = None
    if period is not None:
        box = np.broadcast_to(np.asarray(arguments.numeric(period, "period"), float), here.shape[1])
        if not (box > 0).all():
            raise ValueError(f"`period` must be above 0, or infinite for an open axis, not {box}.")
        # The tree marks an open axis by 0. A tiny negative number needs the remainder twice.
        box = np.where(np.isfinite(box), box, 0)
        for points in (here, there):
            points[:, box > 0] = points[:, box > 0] % box[box > 0] % box[box > 0]
    tree = scipy.spatial.KDTree(there, boxsize=box)
    reach *= 1 - 1e-9
    most = max(int(tree.query_ball_point(here, reach, return_length=True).max()), 1)
    distances, numbers = tree.query(here, np.arange(1, most + 1), distance_upper_bound=reach)
    found = np.isfinite(distances)
    return np.where(found, distances, 0), np.where(found, numbers, -1)


def _points(value: object, name: str) -> np.ndarray:
    points = np.array(arguments.numeric(value, name), float)
    if points.ndim not in (1, 2) or not points.size or not np.isfinite(points).all():
        raise ValueError(f"`{name}` must be finite coordinates of shape (n,) or (n, axes).")
    return points.reshape(len(points), -1)
