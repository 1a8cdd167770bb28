"""How much an observation tells, and the bandwidth and inflation that follow from it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.factoring import factorise, shorten
from .._numerics.linalg import matmul, safe_inverse, safe_sqrt, solve_lower
from .._numerics.moments import centre
from .._xla.fusion import hold

_ESS = 0.15
_PATIENCE, _LINEAR_PATIENCE = 2.0, 16.0
_RAMP = 8.0
_CONFIDENCE = 0.03
_MOST_INFLATION = 100.0


class Signal(NamedTuple):
    """Sums over the eigenvalues v of the residuals' covariance, with g = v/(1 + v).

    They come from one triangular factor: an eigendecomposition has no derivative where
    eigenvalues repeat, as they do whenever sensors are alike or missing.
    """

    gains: Float[Array, ""]  # Σ g
    squares: Float[Array, ""]  # Σ g²
    shift: Float[Array, ""]  # Σ g b²/(1 + v): the Kalman step's squared length, in prior sd

    @staticmethod
    def of(bias: Float[Array, " m"], factor: Float[Array, "m k"]) -> "Signal":
        """For residuals of mean `bias` and covariance factor · factorᵀ."""
        m, k = factor.shape
        root, basis = factorise(jnp.concatenate([factor, jnp.eye(m, dtype=factor.dtype)], 1), 0.0)
        gain = matmul(basis[:, :k], basis[:, :k].T)
        score = solve_lower(root, bias)
        terms = jnp.stack(
            [gain * np.eye(m, dtype=gain.dtype), gain**2, gain * jnp.outer(score, score)]
        )
        return Signal(*hold(jnp.sum(terms, (1, 2))))

    @property
    def typical(self) -> Float[Array, ""]:
        """The g of the directions that matter."""
        return jnp.minimum(self.squares * safe_inverse(self.gains), 1)


def bandwidth(signal: Signal, least: Float[Array, ""], n: int) -> Float[Array, ""]:
    """The smallest ε ≥ `least` at which a Gaussian ensemble keeps enough effective particles.

    That is 15% of up to 100, and grows as √N beyond, so that ε tends to `least`.

    With p = (1 − ε) g, −log ESS = Σ −½ log(1 − p²) + p b²/((1 + v)(1 + p)). The weights' own ESS
    would do no better, and would make ε as rough as they are.
    """
    g, steps = signal.typical, 16
    rest = 1 - jnp.exp(jnp.log(least) * np.linspace(1, 0, steps + 1, dtype=least.dtype))
    p = jnp.minimum(g * rest, 1 - 1e-6)
    loss = signal.shift * rest / (1 + p) - signal.gains * safe_inverse(g) * jnp.log1p(-p * p) / 2
    excess = hold(loss + jnp.log(_ESS * min(100 / n, 1) ** 0.5))
    # The loss falls with ε, so the shares of the intervals in excess add up to the crossing.
    crossed = jnp.maximum(excess[:-1], 0) / jnp.maximum(
        excess[:-1] - jnp.minimum(excess[1:], 0), 1e-9
    )
    return hold(least ** (1 - jnp.sum(crossed) / steps))


def inflation(
    residuals: Float[Array, "m N"], linear: Float[Array, ""] | float = 0.0
) -> Float[Array, ""]:
    """A factor on the forecast's deviations, above 1 only if the innovation is too large for them.

    It is one scoring step for the factor on the covariance, under a prior about 1 whose weight
    grows with N. The score, shift − gains, has variance 2·squares if the spread is right; its
    first `_PATIENCE` standard deviations are ignored, and the rest sets in smoothly. A `linear`
    forecast (1, and not 0) has the right spread, so a surprise is then more likely an outlier.
    """
    n = residuals.shape[1]
    bias, scatter = centre(shorten(residuals))
    signal = Signal.of(bias, scatter / n**0.5)
    sd = safe_sqrt(2 * signal.squares)
    patience = _PATIENCE + (_LINEAR_PATIENCE - _PATIENCE) * linear
    excess = jnp.maximum(signal.shift - signal.gains - patience * sd, 0)
    score = excess * (excess * safe_inverse(excess + _RAMP * sd))
    return jnp.sqrt(jnp.minimum(1 + score / (_CONFIDENCE * n + signal.squares), _MOST_INFLATION))
