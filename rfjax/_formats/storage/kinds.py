"""What a saved file calls each kind of object and its parts. This table is the format.

Classes and their fields may be renamed freely: a kind's keys go with its fields by order. To add or
drop a key, raise `FORMAT` and migrate. Kernels, marginals and trends declare their own names.
"""

import dataclasses
import re
from typing import Any, NamedTuple

from ..._domains.point_location import Locator
from ..._expansions.at_fixed_points import BoundExpansion, Columns
from ..._expansions.closed_form import Sines
from ..._expansions.correlated import Stacked
from ..._expansions.elementwise import Neighbourhood, Piecewise
from ..._expansions.expansion import Expansion
from ..._expansions.report import Report
from ..._expansions.rescaling import Rescaled
from ..._expansions.spectrum import ProductShapes
from ..._fields.field import RandomField
from ..._fields.posterior import Posterior
from ..._fields.uncertain import Draw, Moments, Quantiles, TriangularMap, UncertainField
from ..._gaussian.cell_averages import CellRule
from ..._gaussian.errors.entries import Patches
from ..._gaussian.errors.worst_pair import SearchSet
from ..._gaussian.factors.circulant import CirculantFactor
from ..._gaussian.factors.decorrelated import DecorrelatedFactor
from ..._gaussian.factors.dense import CholeskyFactor, KroneckerFactor, SeparableFactor
from ..._gaussian.factors.kernel_parts import PartLags, StretchedParts
from ..._gaussian.factors.nugget import WithNugget
from ..._gaussian.factors.sum_factor import SumFactor
from ..._gaussian.factors.vecchia import VecchiaFactor
from ..._gaussian.kriging.drift import Coordinates, Drift
from ..._gaussian.kriging.exact import Kriging
from ..._gaussian.kriging.local import LocalKriging, UnknownMean
from ..._gaussian.kriging.neighbour_selection import PointGroups
from ..._gaussian.kriging.shape_functions import NodalShapes, ShapeSum
from ..._gaussian.latent import Latent
from ..._gaussian.linear_map import LinearMap
from ..._gaussian.matheron import ExactKrigingMap, LocalKrigingMap
from ..._gaussian.readings.observations import Data, Observations
from ..._model.kernels.derived import Component, Standardized
from ..._model.marginals.custom import Tabulated
from ..._model.marginals.nataf import ClosedForm, Corrected, Inverted
from ..._model.marginals.nataf_repair import Shrunk, Stretched
from ..._model.marginals.transform import Transform
from ..._model.parameters.declared import Declared, file_key, kinds_in_files
from ..._numerics.special.polyline import Polyline
from ..._numerics.special.table import Table
from ..._samplers.all_errors import Checks
from ..._samplers.base import SamplerReport
from ..._samplers.expansion_as_sampler import Truncated
from ..._samplers.layers import Layered
from ..._samplers.one_field import OneField
from ..._samplers.outputs import WithOutputs
from ..._samplers.posterior_mixture import PosteriorMixture
from ..._utils.points import Points
from ...pce._inputs import Inputs
from ...pce._surrogate import Surrogate

FORMAT = 4

_KINDS: dict[str, tuple[Any, str]] = {
    "standardized": (Standardized, "kernel"),
    "component": (Component, "kernel index"),
    "tabulated": (Tabulated, "table bounds"),
    "corrected": (Corrected, "kernel corrections"),
    "closed_form": (ClosedForm, "lower upper product logs"),
    "inverted": (Inverted, "lower upper table"),
    "table": (Table, "coefficients lower upper"),
    "points": (Points, "origin offsets"),
    "transform": (Transform, "mean std variance marginals names"),
    "random_field": (
        RandomField,
        "kernel mean std marginals observations names gaussian_kernel unknown_mean covariates",
    ),
    "observations": (
        Observations,
        "points values noise entries noisy screened censored holes hole_names",
    ),
    "latent": (Latent, "kernel transform kriging kriged_mean dimension"),
    "kriging": (Kriging, "kernel data drift active values noise cholesky drift_qr"),
    "drift": (Drift, "transform data linear coefficients covariates"),
    "nodal_shapes": (NodalShapes, "kernel nodes weights"),
    "shape_sum": (ShapeSum, "first second"),
    "expansion": (Expansion, "field eigenvalues report latent shapes projection"),
    "bound_expansion": (BoundExpansion, "eigenvalues transform columns weights"),
    "columns": (Columns, "matrix affine"),
    "report": (
        Report,
        "method solver nodes converged rank splits_tie captured "
        "negative cross_captured mean_error max_error",
    ),
    "product_shapes": (ProductShapes, "factors axes indices loadings mixing"),
    "sines": (Sines, "ends length frequencies mixing"),
    "stacked": (Stacked, "parts"),
    "rescaled": (Rescaled, "shapes latent mixing"),
    "piecewise": (Piecewise, "locator values interpolate"),
    "neighbourhood": (Neighbourhood, "kernel nodes values count"),
    "locator": (Locator, "vertices corners coefficients cell apex barycentric edges reference"),
    "inputs": (Inputs, "parts names"),
    "surrogate": (
        Surrogate,
        "coefficients variables degrees loo_error degree polynomials names sizes",
    ),
    "layered": (Layered, "report parts variables places regions"),
    "sampler": (OneField, "report linear checks transform affine mean directions"),
    "sampler_report": (
        SamplerReport,
        "method variance_error covariance_error average_error checked",
    ),
    "checks": (Checks, "rows patches lags tolerance regions searched"),
    "searched": (SearchSet, "points cells sites"),
    "summed": (SumFactor, "roots orders groups"),
    "part_lags": (PartLags, "lags groups"),
    "stretched_parts": (StretchedParts, "kernel gains rates groups"),
    "patches": (Patches, "outputs points shares entries"),
    "linear": (LinearMap, "root sites index cells kriger data_sites"),
    "cell_rule": (CellRule, "cell shares count"),
    "stretched": (Stretched, "kernel gains rate"),
    "blended": (Shrunk, "kernel gains rate share"),
    "polyline": (Polyline, "knots values"),
    "dense": (CholeskyFactor, "factor"),
    "decorrelated": (DecorrelatedFactor, "rotation mixing factors bound"),
    "per_axis": (KroneckerFactor, "counts axes"),
    "mixed": (SeparableFactor, "root mixing"),
    "circulant": (CirculantFactor, "counts periods rows"),
    "sparse": (VecchiaFactor, "head neighbours level weights residuals"),
    "from_all": (ExactKrigingMap, "system"),
    "from_neighbours": (LocalKrigingMap, "system tiles spread near weights drift"),
    "local": (LocalKriging, "kernel data values noise mean"),
    "tiles": (PointGroups, "members slots entries"),
    "unknown_mean": (UnknownMean, "drift entries estimator covariance with_field at_data"),
    "data": (Data, "sites values noise entries noisy screened censored"),
    "with_nugget": (WithNugget, "root factor"),
    "coordinates": (Coordinates, "axes"),
    "posterior": (
        Posterior,
        "draws converged notes uncertain prior_draws labels given unmoved method",
    ),
    "uncertain_field": (
        UncertainField,
        "centre draws edges moments notes observations unknown_mean",
    ),
    "draw": (Draw, "field noise"),
    "moments": (Moments, "places priors modes directions factors shape"),
    "quantiles": (Quantiles, "marginals pairs"),
    "triangular_map": (TriangularMap, "quantiles shifts log_stretches"),
    "mixture": (
        PosteriorMixture,
        "report centre linears draws edges moments noise unknown_mean lags",
    ),
    "with_outputs": (WithOutputs, "report sampler layers factors components output_names"),
    "truncated": (Truncated, "report expansion"),
}


class Kind(NamedTuple):
    type: Any
    fields: dict[str, dataclasses.Field[Any]]  # by their keys


def storable_kinds() -> dict[str, Kind]:
    """The only ones that a file can name."""
    kinds = {}
    for name, kind in kinds_in_files(Declared).items():
        kinds[name] = Kind(kind, {file_key(kind, x.name): x for x in dataclasses.fields(kind)})
    for name, (kind, keys) in _KINDS.items():
        stored = [x for x in dataclasses.fields(kind) if x.metadata.get("stored", True)]
        kinds[name] = Kind(kind, dict(zip(keys.split(), stored, strict=True)))
    return kinds


# The keys that each format added to a kind, with their values in a file of an earlier format.
_NEW_KEYS: dict[int, dict[str, dict[str, Any]]] = {
    3: {
        "sampler_report": {
            "average_error": None,
            "checked": (
                "rows of the covariance, but no averages: it was saved by an earlier version"
            ),
        },
        "checks": {"regions": None, "searched": None},
    },
    4: {
        "observations": {"censored": None, "holes": None, "hole_names": {"tuple": []}},
        "data": {"censored": None},
    },
}


def with_new_keys(node: Any, stored_format: int) -> Any:
    """The manifest with the keys that later formats have added."""
    if isinstance(node, list):
        return [with_new_keys(each, stored_format) for each in node]
    if not isinstance(node, dict):
        return node
    node = {key: with_new_keys(value, stored_format) for key, value in node.items()}
    for later_format, kinds in _NEW_KEYS.items():
        if "fields" in node and later_format > stored_format:
            node["fields"] |= kinds.get(node["kind"], {})
    return node


def from_format_1(node: Any) -> Any:
    """Format 1 named the classes and the fields of the release that wrote it."""
    if isinstance(node, list):
        return list(map(from_format_1, node))
    if not isinstance(node, dict):
        return node
    if "class" not in node:
        return {key: from_format_1(value) for key, value in node.items()}
    name = re.sub("(?<!^)(?=[A-Z])", "_", node["class"]).lower()
    renamed = {"correlation": "cross", "sills": "sill"}
    renamed["kernels"] = "axis" if name == "axis_product" else "structure"
    fields = {renamed.get(k, k.lstrip("_")): from_format_1(x) for k, x in node["fields"].items()}
    if name in ("random_field", "drift"):
        fields["covariates"] = None
    if name == "kriging":
        data = fields["data"]["fields"]
        fields["data"] = {"kind": "data", "fields": {"sites": data.pop("points"), **data}}
    return {"kind": "shape_sum" if name == "sum" else name, "fields": fields}
