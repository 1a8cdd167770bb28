"""The forecast of equally weighted particles."""

from jaxtyping import Array, Float

from .._numerics import angles
from .beliefs import Belief, Ensemble, Forecast, particles_of
from .row import Row


def ensemble_forecast(
    belief: Belief, row: Row, apart_from: Float[Array, "d N"] | None = None
) -> Forecast:
    """The noise leaves the mean alone, and has no correlation with the whitened `apart_from`."""
    crossed = row.cross(particles_of(belief), balanced=True, apart_from=apart_from)
    ahead = Ensemble(angles.gather(crossed.particles, row.model.angles))
    return Forecast(ahead, crossed.substeps, belief, crossed.history, whitened=apart_from)
