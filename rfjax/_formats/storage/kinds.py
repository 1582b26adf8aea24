"""What a saved file calls each kind of object. With the names of their fields, this is the format.

Classes may be renamed freely. To rename, add or drop a field, raise `FORMAT` and add a step to
`migrations.py`. Kernels, marginals and trends declare their own names.
"""

import dataclasses
from typing import Any, NamedTuple

from ..._domains.nodes import Nodes
from ..._domains.point_location import Locator
from ..._expansions.at_fixed_points import BoundExpansion, Columns
from ..._expansions.closed_form import Sines
from ..._expansions.correlated import Joined, Stacked
from ..._expansions.elementwise import FromAverages, FromValues, Neighbourhood, Piecewise
from ..._expansions.expansion import Expansion, Step
from ..._expansions.report import Report
from ..._expansions.rescaling import Rescaled
from ..._expansions.same_variables import Optimal
from ..._expansions.spectrum import ProductShapes
from ..._fields.field import RandomField
from ..._fields.posterior import Posterior
from ..._fields.strata import Strata
from ..._fields.uncertain import Draw, Moments, Quantiles, TriangularMap, UncertainField
from ..._gaussian.cell_averages import CellRule
from ..._gaussian.errors.entries import Patches
from ..._gaussian.errors.measure import Checks
from ..._gaussian.errors.search import SearchSet
from ..._gaussian.factors.circulant import CirculantFactor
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
from ..._gaussian.readings import gibbs
from ..._gaussian.readings.hidden import HiddenValues
from ..._gaussian.readings.observations import Data, Observations
from ..._gaussian.readings.readings import Curves, Readings
from ..._model.kernels.derived import Component, Standardized
from ..._model.kernels.warped import Warped
from ..._model.marginals.custom import Tabulated
from ..._model.marginals.nataf import ClosedForm, Corrected, Inverted
from ..._model.marginals.nataf_repair import Shrunk, Stretched
from ..._model.marginals.transform import Transform
from ..._model.parameters.declared import Declared, file_key, kinds_in_files
from ..._numerics.special.polyline import Polyline
from ..._numerics.special.table import Table
from ..._samplers.base import SamplerReport
from ..._samplers.expansion_as_sampler import Truncated
from ..._samplers.layers import Layered
from ..._samplers.one_field import OneField
from ..._samplers.outputs import WithOutputs
from ..._samplers.posterior_mixture import PosteriorMixture
from ..._samplers.stratified import Boundaries, Placement, Stratified
from ..._utils.points import Points
from ...pce._inputs import Inputs
from ...pce._surrogate import Surrogate

FORMAT = 5

_KINDS: dict[str, Any] = {
    "standardized": Standardized,
    "component": Component,
    "warped": Warped,
    "tabulated": Tabulated,
    "corrected": Corrected,
    "closed_form": ClosedForm,
    "inverted": Inverted,
    "table": Table,
    "points": Points,
    "transform": Transform,
    "random_field": RandomField,
    "observations": Observations,
    "latent": Latent,
    "kriging": Kriging,
    "drift": Drift,
    "nodal_shapes": NodalShapes,
    "shape_sum": ShapeSum,
    "expansion": Expansion,
    "nodes": Nodes,
    "step": Step,
    "optimal": Optimal,
    "from_values": FromValues,
    "from_averages": FromAverages,
    "joined": Joined,
    "bound_expansion": BoundExpansion,
    "columns": Columns,
    "report": Report,
    "product_shapes": ProductShapes,
    "sines": Sines,
    "stacked": Stacked,
    "rescaled": Rescaled,
    "piecewise": Piecewise,
    "neighbourhood": Neighbourhood,
    "locator": Locator,
    "inputs": Inputs,
    "surrogate": Surrogate,
    "layered": Layered,
    "strata": Strata,
    "stratified": Stratified,
    "boundaries": Boundaries,
    "placement": Placement,
    "sampler": OneField,
    "sampler_report": SamplerReport,
    "checks": Checks,
    "searched": SearchSet,
    "summed": SumFactor,
    "part_lags": PartLags,
    "stretched_parts": StretchedParts,
    "patches": Patches,
    "linear": LinearMap,
    "cell_rule": CellRule,
    "stretched": Stretched,
    "blended": Shrunk,
    "polyline": Polyline,
    "dense": CholeskyFactor,
    "per_axis": KroneckerFactor,
    "mixed": SeparableFactor,
    "circulant": CirculantFactor,
    "sparse": VecchiaFactor,
    "from_all": ExactKrigingMap,
    "from_neighbours": LocalKrigingMap,
    "local": LocalKriging,
    "tiles": PointGroups,
    "unknown_mean": UnknownMean,
    "data": Data,
    "hidden_values": HiddenValues,
    "lines": gibbs.Lines,
    "line_columns": gibbs.Columns,
    "readings": Readings,
    "curves": Curves,
    "with_nugget": WithNugget,
    "coordinates": Coordinates,
    "posterior": Posterior,
    "uncertain_field": UncertainField,
    "draw": Draw,
    "moments": Moments,
    "quantiles": Quantiles,
    "triangular_map": TriangularMap,
    "mixture": PosteriorMixture,
    "with_outputs": WithOutputs,
    "truncated": Truncated,
}


class Kind(NamedTuple):
    type: Any
    fields: dict[str, dataclasses.Field[Any]]  # by their keys


def storable_kinds() -> dict[str, Kind]:
    """The only ones that a file can name."""
    kinds = {}
    for name, kind in (kinds_in_files(Declared) | _KINDS).items():
        stored = [x for x in dataclasses.fields(kind) if x.metadata.get("stored", True)]
        kinds[name] = Kind(kind, {file_key(kind, x.name): x for x in stored})
    return kinds
