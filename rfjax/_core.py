"""The public names that every program needs."""

from ._domains.base import Quadrature
from ._domains.box import Box
from ._domains.mesh import Mesh
from ._expansions.bound import BoundExpansion
from ._expansions.correlated import correlated
from ._expansions.diagnostics import Diagnostics, diagnose
from ._expansions.discretize import discretize
from ._expansions.elementwise import midpoint, ole, shape_function, spatial_average
from ._expansions.errors import max_error, mean_error, pointwise_error
from ._expansions.expansion import Expansion
from ._expansions.report import Report
from ._expansions.series import eole, karhunen_loeve
from ._fields.field import RandomField
from ._fields.marginals import Beta, Gamma, Gumbel, Lognormal, Marginal, Normal, Uniform, Weibull
from ._fields.nataf import nataf
from ._fields.observations import Observations
from ._fields.prediction import krige
from ._fields.trend import LinearTrend
from ._fields.truncated import TruncatedNormal
from ._io.model import read_field
from ._io.sample_files import write_samples
from ._io.storage import load, save
from ._io.tables import read_observations
from ._kernels.algebra import AxisProduct
from ._kernels.base import CrossKernel, Kernel
from ._kernels.cross import (
    Coregionalization,
    MultivariateExponential,
    MultivariateMatern,
    Separable,
)
from ._kernels.scalar import (
    CardinalSine,
    Cauchy,
    CosineExponential,
    Exponential,
    Matern,
    Nugget,
    PoweredExponential,
    Spherical,
    SquaredExponential,
    Triangular,
)
from ._likelihood.density import log_likelihood
from ._messages import ConvergenceError, RandomFieldWarning
from ._methods.choice import choose_method
from ._parameters.declared import parameter
from ._parameters.vector import unconstrain
from ._samplers.base import Sampler
from ._samplers.entry import sampler
from ._sampling.designs import draw

__all__ = [
    "AxisProduct",
    "Beta",
    "BoundExpansion",
    "Box",
    "CardinalSine",
    "Cauchy",
    "ConvergenceError",
    "Coregionalization",
    "CosineExponential",
    "CrossKernel",
    "Diagnostics",
    "Expansion",
    "Exponential",
    "Gamma",
    "Gumbel",
    "Kernel",
    "LinearTrend",
    "Lognormal",
    "Marginal",
    "Matern",
    "Mesh",
    "MultivariateExponential",
    "MultivariateMatern",
    "Normal",
    "Nugget",
    "Observations",
    "PoweredExponential",
    "Quadrature",
    "RandomField",
    "RandomFieldWarning",
    "Report",
    "Sampler",
    "Separable",
    "Spherical",
    "SquaredExponential",
    "Triangular",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
    "choose_method",
    "correlated",
    "diagnose",
    "discretize",
    "draw",
    "eole",
    "karhunen_loeve",
    "krige",
    "load",
    "log_likelihood",
    "max_error",
    "mean_error",
    "midpoint",
    "nataf",
    "ole",
    "parameter",
    "pointwise_error",
    "read_field",
    "read_observations",
    "sampler",
    "save",
    "shape_function",
    "spatial_average",
    "unconstrain",
    "write_samples",
]
