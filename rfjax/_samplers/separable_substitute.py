"""A separable kernel in the place of a posterior's Nataf-corrected one, where it is close.

The correction ends a kernel's separability, and each draw's factor then takes five times as long.
"""

from typing import NamedTuple

from .._domains.mesh import Mesh
from .._fields.preparation import checked_prior, prior_of
from .._fields.uncertain import UncertainField
from .._model.kernels.anisotropy import measure_anisotropy
from .._model.kernels.grid_structure import kernel_factors
from .._model.marginals.nataf import Corrected
from .._model.marginals.nataf_checks import average_departure, departure, variogram_departure
from .._model.marginals.nataf_repair import fitting_lags
from .._utils.arrays import ArrayLike
from .._utils.modules import replace
from .._utils.points import Points, as_points, coordinates
from .base import SamplerReport

FEW_VALUES = 1000  # Below this, any factor is fast.
# The error that the substitute may make in the variance of an average or near the data, in
# tolerances. A few dozen draws of the lengths give those variances no better.
TOLERANCES = 2.5
SAFE_TOLERANCES = 5.0  # for too much variance near the data, where there is little


class Substitute(NamedTuple):
    """Where the substitute is fitted, and its errors as `SamplerReport` defines them."""

    lags: Points
    variance_error: float
    covariance_error: float
    average_error: float

    def added_to(self, report: SamplerReport) -> SamplerReport:
        """The report of a sampler that draws the substitute, against the kernel itself."""
        assert report.average_error is not None
        return replace(
            report,
            variance_error=report.variance_error + self.variance_error,
            covariance_error=report.covariance_error + self.covariance_error,
            average_error=report.average_error + self.average_error,
            checked=f"{report.checked}, and the separable kernel that stands in for the model's",
        )


def choose_substitute(
    uncertain: UncertainField, where: Mesh | ArrayLike, tolerance: float
) -> Substitute | None:
    """The substitute, if it is close for the central parameters."""
    field = uncertain.centre.field
    kernel, _ = prior_of(field)
    points = where.centroids if isinstance(where, Mesh) else coordinates(where, "where")
    if not isinstance(kernel, Corrected) or kernel_factors(kernel.kernel, 0).cross is None:
        return None
    if len(points) * field.components < FEW_VALUES or not kernel.stationary:
        return None
    checked_prior(field, as_points(points))
    metric = measure_anisotropy(kernel, points)
    lags = fitting_lags(metric)
    if (in_entries := departure(kernel, lags)) > tolerance / 2:
        return None
    in_averages = average_departure(kernel, lags, points, metric)
    # The variance near a datum is in proportion to the variogram at short lags.
    has_data = uncertain.observations is not None
    lowered, raised = variogram_departure(kernel, lags, metric) if has_data else (0.0, 0.0)
    if max(in_averages, lowered) > TOLERANCES * tolerance or raised > SAFE_TOLERANCES * tolerance:
        return None
    near_data = max(lowered, raised)
    return Substitute(lags, near_data, max(in_entries, near_data), in_averages)
