"""The tuned constants of the mixture update.

docs/architecture.md has each rule's reason and measured effect. `python -m benchmarks.ablation`
measures those, by passing the update other values.
"""

from typing import NamedTuple, TypeAlias

from jaxtyping import Array, Float

Constant: TypeAlias = float | Float[Array, ""]


class Rules(NamedTuple):
    effective_share: Constant = 0.3
    """ε is the smallest that keeps this share of 100 particles effective."""
    least_bandwidth: Constant = 0.01
    """The least ε, as a multiple of Silverman's."""
    least_local_bandwidth: Constant = 1.5
    """The same for a state that `Localized` updates on its own."""
    crowding: Constant = 0.5
    """ε also keeps this many particles effective for each parameter of a Gaussian."""

    gaussian_limit: Constant = 1.3
    """Up to this much evidence against a linear Gaussian update, ε is 1."""
    nonlinear_evidence: Constant = 0.2
    """What each particle adds to that evidence if the likelihood is far from Gaussian in x."""

    stage_error: Constant = 8.0
    """The largest residual variance of a stage's regression, in variances of the noise."""
    error_inflation: Constant = 30.0
    """How many more times 100 kernels count that residual if a lost mode cannot come back."""
    renewal: Constant = 0.03
    """If a forecast step adds less than this share of the variance, it cannot."""

    tail_blur: Constant = 0.5
    """How fast the blur of Sinkhorn's plan grows with the squared distance from the mean."""
    multimodal_limit: Constant = 3.0
    """Beyond this much evidence, an ensemble is clearly not Gaussian, and may have modes."""
    unresolved: Constant = 0.003
    """Sinkhorn's plan may then miss this share of the weights' variance, times d²."""
    window: Constant = 0.3
    """The share of its quantile interval over which the ordered transport averages a particle."""
    fresh_noise: Constant = 8.0
    """The share 1 − (ESS/N)^fresh_noise of a kernel's variance is drawn anew."""

    finite_size: Constant = 0.55
    """A small ensemble's variance grows by this times |w|²/N, where w is the Kalman step."""
    patience: Constant = 2.0
    """The standard deviations of |w|² that inflation puts down to chance."""
    confidence: Constant = 0.025
    """The weight of the prior belief in no inflation, for each particle."""
    most_inflation: Constant = 4.0
    """The largest factor on a variance in one row. For a small ensemble it is its root."""

    nonlinearity: Constant = 2e-4
    """Dynamics are nonlinear if a linear map leaves this share of the variances, summed."""
    noise_over_nonlinearity: Constant = 0.1
    """That limit grows by this times the process noise's share, which blurs the nonlinearity."""


FOR_RESAMPLING = Rules(least_bandwidth=0.1)
"""Only the kernels' noise separates the copies that resampling makes, so they must be wider."""
