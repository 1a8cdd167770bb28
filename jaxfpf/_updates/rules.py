"""The constants of the mixture update.

docs/architecture.md has each rule's reason and measured effect. `python -m benchmarks.ablation`
measures those, by passing the update other values.
"""

from typing import NamedTuple, TypeAlias

from jaxtyping import Array, Float

Constant: TypeAlias = float | Float[Array, ""]

TRANSPORT_GROUP = 512
SINKHORN_ITERATIONS = 7
MOST_INFLATION = 100.0


class Rules(NamedTuple):
    effective_share: Constant = 0.15
    """ε is the smallest that keeps this share of 100 particles effective."""
    persistent_share: Constant = 0.3
    """The same for a curved sensor, if the dynamics persist."""
    least_bandwidth: Constant = 0.01
    """In units of Silverman's."""
    least_local_bandwidth: Constant = 1.5
    """The same for a state that is updated on its own."""
    crowding: Constant = 3.0
    """ε keeps about this many particles effective for each dimension, too."""
    hedge: Constant = 1.0
    """The evidence against a linear Gaussian update at which ε is halfway to 1."""
    curvature_evidence: Constant = 0.2
    """What a sensor's curvature adds to that evidence, for each particle."""
    remainder_evidence: Constant = 0.05
    """The same for the variance of the remainder's logarithm, over the readings' number squared."""
    linear_margin: Constant = 3.0
    """The evidence that is put down to chance if the model is linear and Gaussian as written."""

    stage_error: Constant = 8.0
    """The most that a stage's regression may leave unexplained, in variances of the noise."""
    error_inflation: Constant = 30.0
    """How many more times 100 kernels count that, if the dynamics persist."""
    renewal: Constant = 0.03
    """They do unless a gap renews this share of the variance."""
    remainder: Constant = 1.0
    """The power of the remainder in the weights."""

    even: Constant = 0.002
    """Weights are not evened out while N/ESS exceeds 1 by less than this."""
    whitening: Constant = 0.15
    """The share of the transport's distances that is measured in whitened coordinates."""
    tail_blur: Constant = 0.5
    """How fast its blur grows with the squared distance from the mean."""
    residual_distance: Constant = 1.0
    """How far what a curved sensor reads counts in those distances."""
    fresh_noise: Constant = 4.0
    """The share 1 − (ESS/N)^fresh_noise of a kernel's variance is drawn anew."""
    sampling_error: Constant = 10.0
    """The weighted covariance is enlarged by this many times ε (1/ESS − 1/N)."""
    moment_match: Constant = 1.0
    """The share of the way that the particles go to the mixture's covariance."""
    curved_shift: Constant = 0.0
    """The same for its mean, if the sensor is curved."""

    patience: Constant = 2.0
    """The standard deviations of the innovation's size that inflation ignores."""
    linear_patience: Constant = 16.0
    """The same if the model is linear and Gaussian as written."""
    onset: Constant = 8.0
    """Over how many more it sets in."""
    confidence: Constant = 0.03
    """The weight of no inflation, for each particle."""

    bend: Constant = 0.002
    """A row looks back if a linear map leaves this much of the forecast's variances, summed."""
    noise_over_bend: Constant = 0.1
    """And this many times the noise's share of them, which blurs the bend."""
    decorrelation: Constant = 1.0
    """The share of a map's noise's chance correlation with the ensemble that is removed."""


FOR_RESAMPLING = Rules(effective_share=0.3, least_bandwidth=0.1)
"""Only the kernels' noise parts the copies that resampling makes, so they must be wider."""
