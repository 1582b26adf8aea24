"""An expansion at fixed points, with the interface of a sampler."""

from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._domains.mesh import Mesh
from .._expansions.at_fixed_points import BoundExpansion
from .._expansions.errors import max_error
from .._expansions.expansion import Expansion
from .._numerics.linalg.arithmetic import einsum
from .._utils.arrays import ArrayLike, to_device
from .base import Sampler, SamplerReport
from .streaming import output_points


class Truncated(Sampler):
    """An expansion as a sampler. Its report gives the share of the variance that is lost."""

    _expansion: BoundExpansion

    @property
    def terms(self) -> int:
        return self._expansion.terms

    def with_field(self, field: Any) -> NoReturn:
        raise TypeError(
            "This sampler holds an expansion, which cannot take another field. Set "
            'method = "full" under [discretization], or use rf.sampler.'
        )

    @property
    def _outputs(self) -> int:
        return len(self._expansion._columns.matrix)

    @property
    def _names(self) -> tuple[str, ...]:
        return self._expansion._transform.names

    @property
    def _batch_size(self) -> int:
        return self._expansion._batch_size

    def _values(self, xi: Float[Array, "S m"]) -> Float[Array, "S P n"]:
        return self._expansion._evaluator(xi)

    def _covariance(self, index: Int[Array, " k"]) -> Float[Array, "k n P n"]:
        basis = self._expansion.basis()
        return einsum("kim,pjm->kipj", jnp.take(basis, index, axis=0), basis)


def as_sampler(
    result: Expansion | Sampler, where: Mesh | ArrayLike, at: str | None, order: int | None
) -> Sampler:
    if isinstance(result, Sampler):
        return result
    points = output_points(where, at)
    if at == "averages" and isinstance(where, Mesh):
        bound = result.cell_averages(where, order)
    else:
        bound = result.at(points)
    lost = result.report.max_error
    error = to_device(np.max(max_error(result, where) if lost is None else lost))
    method = f"{result.report.method}({result.terms} terms)"
    checked = "the variance at each point, as a share of that before any data"
    return Truncated(SamplerReport(method, error, error, None, checked), bound)
