"""Cross-correlated random fields in JAX, as a few independent variables with a known error."""

import importlib
from typing import TYPE_CHECKING, Any

from ._version import __version__ as __version__

if TYPE_CHECKING:
    from . import pce as pce
    from . import plot as plot
    from . import reliability as reliability
    from ._core import *  # noqa: F403
    from ._inference.fit.calibrate import calibrate
    from ._inference.fit.result import Calibration
    from ._inference.fit.variogram import Variogram, variogram
    from ._inference.optimize.minimize import Minimum, minimize
    from ._inference.posterior.inference import posterior
    from .reliability._update import Update, update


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
    "CrossValidation",
    "Diagnostics",
    "Expansion",
    "Exponential",
    "ExponentialTrend",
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
    "Posterior",
    "PoweredExponential",
    "Quadrature",
    "RandomField",
    "RandomFieldWarning",
    "Report",
    "Sampler",
    "Separable",
    "Spherical",
    "SquaredExponential",
    "Strata",
    "Surface",
    "Triangular",
    "TruncatedNormal",
    "Uniform",
    "Update",
    "Variogram",
    "Warped",
    "Weibull",
    "calibrate",
    "choose_method",
    "correlated",
    "cross_validate",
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
    "posterior",
    "read_field",
    "read_observations",
    "read_sampler",
    "read_soundings",
    "sampler",
    "save",
    "shape_function",
    "spatial_average",
    "unconstrain",
    "update",
    "variogram",
    "write_samples",
]


# Everything loads on first use. That keeps JAX out of `rfjax --help`, and matplotlib out
# of the programs that do not need them.
_FITTING = {
    "posterior": "_inference.posterior.inference",
    "calibrate": "_inference.fit.calibrate",
    "Calibration": "_inference.fit.result",
    "minimize": "_inference.optimize.minimize",
    "Minimum": "_inference.optimize.minimize",
    "variogram": "_inference.fit.variogram",
    "Variogram": "_inference.fit.variogram",
    "update": "reliability._update",
    "Update": "reliability._update",
}
_PACKAGES = ("pce", "plot", "reliability")


def __getattr__(name: str) -> Any:
    if name not in (*__all__, *_PACKAGES):
        raise AttributeError(f"module 'rfjax' has no attribute {name!r}")
    module = importlib.import_module("._core", __name__)
    if name in _PACKAGES:
        return importlib.import_module(f".{name}", __name__)
    if name in _FITTING:
        module = importlib.import_module(f".{_FITTING[name]}", __name__)
    globals()[name] = getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES, "__version__"]
