"""Track a wheeled robot from ranges to radio anchors, starting with an unknown heading.

    python examples/labyrinth.py path/to/labyrinth.csv

The data is Tim Pfeifer's Labyrinth Dataset (TU Chemnitz, CC BY-SA 4.0), as a CSV with the columns
t_s, range_m, anchor_x_m, anchor_y_m, wheel_a_mps, wheel_b_mps, true_x_m and true_y_m.
"""

import argparse

import jax
import jax.numpy as jnp
import pandas as pd

import jaxfpf as fpf

HALF_AXLE = 0.0785
RANGE_OFFSET = 0.12


def unicycle(t, x, u):
    a, b = u["wheels"]
    speed = (a + b) / 2
    return jnp.array([speed * jnp.cos(x[2]), speed * jnp.sin(x[2]), (b - a) / (2 * HALF_AXLE)])


def range_to_anchor(t, x, u):
    return jnp.linalg.norm(x[:2] - u["anchor"]) + RANGE_OFFSET


MODEL = fpf.Model(
    prior=fpf.Gaussian([1.2, 1.2, 0], [1, 1, 4]),
    dynamics=fpf.SDE(unicycle, diffusion=[0.02, 0.02, 0.1]),
    sensor=fpf.DiscreteSensor(range_to_anchor, cov=0.12**2),
    angles=[2],
)


def read(path):
    """Times, ranges, inputs and true positions."""
    table = pd.read_csv(path)
    inputs = {
        "wheels": table[["wheel_a_mps", "wheel_b_mps"]],
        "anchor": table[["anchor_x_m", "anchor_y_m"]],
    }
    return table["t_s"], table["range_m"], inputs, table[["true_x_m", "true_y_m"]].to_numpy()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("csv")
    ts, ranges, inputs, positions = read(parser.parse_args().csv)
    filter = fpf.FeedbackParticleFilter(n_particles=50)
    estimate = fpf.run(filter, MODEL, ts, ranges, inputs=inputs, key=jax.random.key(0))
    print(estimate)
    error = fpf.metrics.rmse(estimate.mean[200:, :2], positions[200:])
    print(f"Position RMSE from row 200 on: {error:.3f} m")
