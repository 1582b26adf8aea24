"""Noise as one parameter per component, which scales whatever pattern the data came with."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._fields.field import RandomField
from ..._gaussian.readings.observations import Data, Observations, as_data
from ..._model.parameters.declared import Declaration, Declared, parameter
from ..._model.parameters.names import Entry, select
from ..._model.parameters.ranges import Range
from ..._model.parameters.selection import Selection
from ..._utils.arrays import to_device
from ..._utils.modules import replace

Level = Float[np.ndarray, " n"]


def noise_level(realizations: list[Data]) -> Level:
    """The root mean square of each component's nonzero noise."""
    noise = np.concatenate([np.broadcast_to(x.noise, x.values.shape) for x in realizations])
    return np.sqrt((np.ma.masked_equal(noise.astype(np.float64), 0) ** 2).mean(axis=0)).filled(0)


def relative_kinds(realizations: list[Data]) -> Bool[np.ndarray, " n"]:
    """For each component, whether its noise is relative."""
    relative = np.any([data.is_relative for data in realizations], axis=0)
    for data in realizations:
        if (np.asarray(data.noise) * (relative & ~data.is_relative)).any():
            raise ValueError(
                "A component has a noise in one realization and a relative_noise in another. Give "
                "all of it as one kind."
            )
    return relative


def with_noise_labels(selection: Selection, is_relative: np.ndarray, named: list[str]) -> Selection:
    """Call a relative noise by that name. `named` are the names that the user has freed."""

    def labelled(entry: Entry) -> Entry:
        if entry.link is not NOISE or not is_relative[entry.position]:
            return entry
        return entry._replace(label=f"relative_{entry.label}")

    free, fixed = (list(map(labelled, entries)) for entries in (selection.free, selection.fixed))
    for name in named:
        if "relative_noise" in name and not all(
            is_relative[free[i].position] for i in select("free", name, free)
        ):
            raise ValueError(
                f"free names {name!r}, which the data do not have. Give them a rough "
                "relative_noise, such as 0.1, and it is fitted."
            )
    return selection._replace(free=free, fixed=fixed)


def with_noise_pattern(data: Data, level: Level, selection: Selection) -> Data:
    """The data with their noise divided by its level. A noise that is freed from 0 gets 1."""
    freed = np.isin(
        np.arange(len(level)), [x.position[0] for x in selection.free if x.link is NOISE]
    )
    pattern = np.where(level > 0, np.asarray(data.noise) / np.where(level > 0, level, 1), freed)
    if (freed & (level == 0)).any():  # repeated rows, which were screened out, now count
        noise, relative = pattern * ~data.is_relative, pattern * data.is_relative
        rows = data.points, data.values, noise
        return as_data(Observations(*rows, relative_noise=relative, censored=data.censored))
    return replace(data, noise=to_device(pattern))


def with_shared_noise_links(selection: Selection) -> Selection:
    """Give tied noises the same link, or equal variables would not give equal noises."""
    small = np.array(selection.module._small_noise)
    places = [i for i, entry in enumerate(selection.free) if entry.link is NOISE]
    components = [selection.free[i].position[0] for i in places]
    vector = np.zeros(len(selection.free))
    vector[places] = small[components]
    small[components] = selection.shared(vector)[places]
    return selection._replace(module=replace(selection.module, _small_noise=to_device(small)))


def fitted_noise(level: Level, patterns: list[Data], single: bool) -> Any:
    """The fitted noise: one number for each component, unless the data came with a pattern."""
    noises = [np.asarray(data.noise) * level for data in patterns]
    if all(each.ndim == 1 and np.allclose(each, level, atol=0) for each in noises):
        return to_device(level)
    return to_device(noises[0]) if single else list(map(to_device, noises))


# Logarithmic above the model's `small_noise` and linear below, so that no noise at all is an
# ordinary optimum and not one at infinity.
NOISE = Range(
    "noise",
    lambda x, model, _: model._small_noise * jnp.abs(jnp.sinh(x)),
    lambda value, model, _: np.arcsinh(value / np.asarray(model._small_noise)),
)


class Model(Declared):
    """What a fit changes: the field, and the level of each component's noise, of either kind."""

    field: RandomField
    noise: Float[Array, " n"] = parameter(NOISE, over="components")
    _small_noise: Float[Array, " n"]

    @property
    def _components(self) -> tuple[str, ...]:
        return self.field.names

    def _declaration(self, name: str, index: tuple[int, ...]) -> Declaration:
        """A noise is free by default if the data have one."""
        declared = super()._declaration(name, index)
        if not index:
            return declared
        return declared._replace(free=bool(np.asarray(self.noise)[index] > 0))
