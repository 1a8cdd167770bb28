"""The kernels' share ε of the covariance: 1 gives the Kalman update, and 0 plain weights."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.linalg import safe_inverse
from .._xla.fusion import hold, total
from .regression import Regression, Signal
from .rules import Constant, Rules


def bandwidth(
    fit: Regression,
    signal: Signal,
    least: Constant,
    gaussian: Constant,
    share: Constant,
    crowding: Constant,
) -> Float[Array, ""]:
    """The smallest ε ≥ `least` at which a Gaussian ensemble keeps this `share` effective.

    The share falls as 1/√N beyond 100 particles, so that ε tends to `least`, but leaves `crowding`
    particles for each dimension. As `gaussian` rises to 1, so does ε.

    With p = (1 − ε) g, −log ESS = Σ −½ log(1 − p²) + p b²/((1 + v)(1 + p)). The weights' own ESS
    would do no better, and would make ε as rough as they are.
    """
    n, g, steps = fit.z.shape[1], signal.typical, 16
    # With as many dimensions as particles, every ensemble is a simplex, and none can be spared.
    needed, spare = crowding * fit.rank, jnp.maximum(n - 1 - fit.rank, 0)
    share = jnp.maximum(share * min(100 / n, 1) ** 0.5, needed * safe_inverse(needed + spare))
    floor = jnp.minimum(least, 1)
    floor = hold(floor + (1 - floor) * gaussian)

    rest = 1 - jnp.exp(jnp.log(floor) * np.linspace(1, 0, steps + 1, dtype=floor.dtype))
    p = jnp.minimum(g * rest, 1 - 1e-6)
    loss = signal.shift * rest / (1 + p) - signal.gains * safe_inverse(g) * jnp.log1p(-p * p) / 2
    excess = hold(loss + jnp.log(share))
    # The loss falls with ε, so the shares of the intervals in excess add up to the crossing.
    crossed = jnp.maximum(excess[:-1], 0) / jnp.maximum(
        excess[:-1] - jnp.minimum(excess[1:], 0), 1e-9
    )
    return hold(floor ** (1 - jnp.sum(crossed) / steps))


def gaussianity(
    fit: Regression,
    signal: Signal,
    remainder: Float[Array, "m N"] | None,
    linear: bool,
    rules: Rules,
) -> Float[Array, ""]:
    """Near 1 if the reading is linear and Gaussian, and the ensemble has a Gaussian's moments.

    Then the Kalman update is exact, and weights could only add sampling error. If the model is
    `linear` and Gaussian as written, only a stored state can have brought another shape.
    """
    z, rank = fit.z, jnp.maximum(fit.rank, 1)
    n, radii = z.shape[1], jnp.sum(z * z, 0, keepdims=True)
    moments = total(jnp.concatenate([z, radii]) * radii) / n
    skewness = jnp.sum(moments[:-1] ** 2) / (2 * (rank + 2))
    usual = rank * (rank + 2) * (n - 1) / (n + 1)
    kurtosis = (usual * jnp.log(moments[-1] / usual + 1e-9)) ** 2 / (8 * rank * (rank + 2))
    if linear:
        # One far draw in thousands of rows must not pass for a shape.
        kurtosis = jnp.where(moments[-1] < usual, kurtosis, 0)
    # For a Gaussian sample, N times their sum is χ² with rank + 1 degrees of freedom.
    evidence = n * (skewness + kurtosis) / (rank + 1 + 2 * jnp.sqrt(2 * (rank + 1)))
    evidence += rules.curvature_evidence * n * jnp.sum(fit.rest**2) * safe_inverse(signal.gains)
    if remainder is not None:
        # With many readings a row, weights need far more particles before they pay.
        uneven = jnp.mean(jnp.var(jnp.clip(remainder, -5, 5), 1)) / len(remainder) ** 2
        evidence += rules.remainder_evidence * n * uneven
    evidence = jnp.maximum(evidence - rules.linear_margin, 0) if linear else evidence
    return hold(1 / (1 + jnp.minimum(evidence / rules.hedge, 1e3) ** 4))
