"""Attitude and gyro bias from a measured IMU. `folder` holds the data sets' folders.

The score is the RMS angle from the optical truth, over the rows in which the body moves, in the
first 75 s of each trial of BROAD. docs/results.md credits the data.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
from scipy.spatial.transform import Rotation

import jaxfpf as fpf

from .common import main, row, table
from .datasets import Dataset

ROWS, AT_REST = 21_000, 200


def _kinematics(q):
    """The matrix that takes an angular velocity in the body's frame to the quaternion's rate."""
    w, v = q[0], q[1:]
    return jnp.concatenate([-v[None], w * jnp.eye(3) + jnp.cross(jnp.eye(3), v[None])]) / 2


def _in_body(q, vector):
    q = q / jnp.linalg.norm(q)
    turned = jnp.cross(vector, q[1:])
    return vector + 2 * (q[0] * turned + jnp.cross(turned, q[1:]))


def imu_model(start, field, period):
    """A unit quaternion and a gyro bias, seen through gravity and the magnetic `field`."""

    def drift(t, x, gyro):
        return jnp.concatenate([_kinematics(x[:4]) @ (gyro - x[4:]), jnp.zeros(3)])

    def diffusion(t, x, gyro):
        return jax.scipy.linalg.block_diag(2e-3 * _kinematics(x[:4]), 2e-5 * jnp.eye(3))

    def h(t, x, gyro):
        return jnp.concatenate([_in_body(x[:4], v) for v in jnp.array([[0, 0, 9.81], field])])

    return fpf.Model(
        fpf.Gaussian(np.r_[start, 0, 0, 0], 1e-4),
        fpf.SDE(drift, diffusion, max_step=period),
        fpf.DiscreteSensor(h, [4.0] * 3 + [100.0] * 3),
        constrain=lambda x: jnp.concatenate([x[:4] / jnp.linalg.norm(x[:4]), x[4:]]),
    )


def trial(path):
    """The magnetometer gives a new value in every third row. The truth is NaN while at rest."""
    data = scipy.io.loadmat(path, squeeze_me=True)
    gravity, field = (data[name][:AT_REST].mean(0) for name in ("imu_acc", "imu_mag"))
    up, east = (v / np.linalg.norm(v) for v in (gravity, np.cross(field, gravity)))
    start = Rotation.from_matrix([east, np.cross(up, east), up])
    ys, period = np.c_[data["imu_acc"], data["imu_mag"]][:ROWS], 1 / data["sampling_rate"]
    ys[np.arange(ROWS) % 3 > 0, 3:] = np.nan
    truth = np.where(data["movement"][:, None] > 0, data["opt_quat"], np.nan)[:ROWS]
    model = imu_model(start.as_quat(scalar_first=True), start.apply(field), period)
    return Dataset(model, period * np.arange(ROWS), ys, truth, data["imu_gyr"][:ROWS])


def degrees(means, truth):
    known = ~np.isnan(truth).any(1)
    if not np.isfinite(means).all():
        return np.inf
    ours, true = (Rotation.from_quat(q[known, :4], scalar_first=True) for q in (means, truth))
    return np.degrees(np.sqrt(np.mean((ours * true.inv()).magnitude() ** 2)))


def broad(folder, keys=3):
    filters = {f"FPF, {n}": fpf.FeedbackParticleFilter(n) for n in (50, 200)}
    table(f"BROAD: attitude error in degrees, range over {keys} keys", ["Trial", "EKF", *filters])
    for path in sorted((folder / "broad").glob("*.mat")):
        data = trial(path)

        def error(filter, key, data=data):
            options = dict(inputs=data.inputs, key=key, keep_cov=False, progress=False)
            estimate = fpf.run(filter, data.model, data.ts, data.ys, **options)
            return degrees(np.array(estimate.mean, float), data.reference)

        errors = [[error(filter, key) for key in range(keys)] for filter in filters.values()]
        ranges = (f"{min(each):.2f} to {max(each):.2f}" for each in errors)
        row(path.stem, f"{error(fpf.ExtendedKalmanFilter(), 0):.2f}", *ranges)


if __name__ == "__main__":
    main(__doc__, {"broad": broad}, "folder")
