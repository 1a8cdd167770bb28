"""The kernels' share ε of the covariance: 1 gives the Kalman update, and 0 importance weights.

Choosing ε by the effective sample size (ESS) follows Stordal, Karlsen, Nævdal, Skaug and Vallès,
"Bridging the ensemble Kalman filter and particle filters: the adaptive Gaussian mixture filter"
(2011), and Frei and Künsch, "Bridging the ensemble Kalman and particle filters" (2013). Here the
ESS is that of a Gaussian ensemble, in closed form, so that ε is smooth in the particles.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.linalg import safe_inverse
from .._xla.fusion import hold
from .regression import Regression, Signal
from .rules import Constant

_INTERVALS = 16


def bandwidth(
    fit: Regression, signal: Signal, least: Constant, share: Constant, crowding: Constant
) -> Float[Array, ""]:
    """The smallest ε ≥ `least` that leaves a Gaussian ensemble enough effective particles.

    The required `share` falls as 1/√N beyond 100 particles, so that ε tends to `least`. It rises
    with the dimension, because the weights must determine a mean and a covariance.

    With p = (1 − ε) g, −log(ESS/N) = Σ −½ log(1 − p²) + p b²/((1 + v)(1 + p)).
    """
    n, g = fit.z.shape[1], signal.typical
    # With as many dimensions as particles, every ensemble is a simplex, and none can be spared.
    needed, spare = crowding * fit.rank * (fit.rank + 3) / 2, jnp.maximum(n - 1 - fit.rank, 0)
    share = jnp.maximum(share * min(100 / n, 1) ** 0.5, needed * safe_inverse(needed + spare))
    floor = hold(jnp.minimum(least, jnp.ones_like(g)))

    rest = 1 - jnp.exp(jnp.log(floor) * np.linspace(1, 0, _INTERVALS + 1, dtype=floor.dtype))
    p = jnp.minimum(g * rest, 1 - 1e-6)
    loss = signal.shift * rest / (1 + p) - signal.gains * safe_inverse(g) * jnp.log1p(-p * p) / 2
    excess = hold(loss + jnp.log(share))
    # The loss falls with ε, so the shares of the intervals in excess add up to the crossing.
    crossed = jnp.maximum(excess[:-1], 0) / jnp.maximum(
        excess[:-1] - jnp.minimum(excess[1:], 0), 1e-9
    )
    return hold(floor ** (1 - jnp.sum(crossed) / _INTERVALS))
