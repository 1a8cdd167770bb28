"""The Rauch–Tung–Striebel smoother, in square-root form."""

import jax.numpy as jnp

from .._filters.kalman import compress, cross
from .._numerics import angles
from .._rows.beliefs import GaussianBelief
from .._rows.expectation import Transform
from .._rows.row import Row
from .regression import regress, rounding


def step_back(
    filtered: GaussianBelief, smoothed: GaussianBelief, row: Row, transform: Transform
) -> GaussianBelief:
    """x = m + G (x′ − m′) + what x′ leaves open, with G = Cov(x, x′) Cov(x′)⁺ before `row`.

    An increment over a subdivided gap says more of x than x′ does, and so joins x′.
    """
    d, square = len(filtered.mean), GaussianBelief(filtered.mean, compress(filtered.root))
    (ahead, joint), _ = cross(square, row.gap, transform, remember=True)
    after, before = joint[:-d], joint[-d:]
    shift = angles.wrap(smoothed.mean - ahead[:d], row.model.angles)
    if m := len(ahead) - d:
        observation = row.observation(ahead[:d, None])
        noise = jnp.eye(d + m, m, -d, dtype=joint.dtype)
        after = jnp.concatenate([after[:d], observation.whiten(after[d:])])
        after, before = jnp.concatenate([after, noise], 1), jnp.pad(before, [(0, 0), (0, m)])
        shift = jnp.concatenate([shift, observation.whiten(observation.y - ahead[d:])])

    changes = [shift[:, None], jnp.pad(smoothed.root, [(0, m), (0, 0)]), after]
    found = regress(before, after, jnp.concatenate(changes, 1), rounding(joint, 0.75))
    shift, root, explained = jnp.split(found, [1, 1 + smoothed.root.shape[1]], 1)
    root = compress(root, before - explained)
    return GaussianBelief(
        filtered.mean + shift[:, 0], jnp.pad(root, [(0, 0), (0, smoothed.root.shape[1] - d)])
    )
