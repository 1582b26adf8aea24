"""Cross-correlated random fields in JAX, as a few independent variables with a known error."""

import importlib
from typing import TYPE_CHECKING, Any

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
from ._version import __version__ as __version__

if TYPE_CHECKING:
    from . import pce as pce
    from . import plot as plot
    from ._calibration.calibrate import calibrate
    from ._calibration.minimize import Minimum, minimize
    from ._calibration.result import Calibration
    from ._calibration.variogram import Variogram, variogram


__all__ = [
    "AxisProduct",
    "Beta",
    "BoundExpansion",
    "Box",
    "Calibration",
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
    "Minimum",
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
    "Variogram",
    "Weibull",
    "calibrate",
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
    "minimize",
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
    "variogram",
    "write_samples",
]


# These load on first use, which keeps optax and matplotlib out of every other program's start-up.
_CALIBRATION = {
    "calibrate": "calibrate",
    "Calibration": "result",
    "minimize": "minimize",
    "Minimum": "minimize",
    "variogram": "variogram",
    "Variogram": "variogram",
}


def __getattr__(name: str) -> Any:
    if name in _CALIBRATION:
        return getattr(
            importlib.import_module(f"._calibration.{_CALIBRATION[name]}", __name__), name
        )
    if name in ("pce", "plot"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module 'rfjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "pce", "plot", "__version__"]
