"""The keys of a model file, and the kernels and marginals that its names stand for."""

import dataclasses
import difflib
import inspect
import re
import tomllib
import typing
import unicodedata
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from ..._model.kernels.base import OnAxes
from ..._model.kernels.covariance import Covariance
from ..._model.kernels.cross import Separable
from ..._model.parameters.declared import file_key, kinds_in_files
from ..._utils.checks import as_choice
from ..._utils.messages import suggestion
from ..._utils.text import Decoder
from ..tables.names_and_numbers import simplify

# Format 2 adds posteriors, priors, outputs, units and the trends of logarithms and of a lognormal's
# std. Format 3 adds `relative_noise`, `parameters`, surfaces, strata and a posterior's checksum.
# All are still read.
FORMAT = 3

SECTIONS = (
    *("format", "parameters", "correlation", "component", "output", "layer", "bottom"),
    *("surfaces", "discretization", "conditioning", "fit", "posterior"),
)
PARAMETERS = ("posterior", "fixed")
LAYER = (
    *("region", "name", "parameters", "correlation", "component", "surfaces"),
    *("output", "conditioning", "fit"),
)
BOTTOM = ("of", "parameters", "correlation", "component", "conditioning", "fit")
OUTPUT = ("name", "of", "factor")
CONDITIONING = ("method", "unknown_mean")
FIT = ("fixed", "free", "tied", "reml", "neighbours", "spacing", "priors")
SWITCHES = ("gaussian", "standardize", "optimal", "reml")


def kernel_kinds() -> dict[str, Any]:
    """`Separable` and `on` have the keys `cross` and `axes` instead of a name."""
    return {k: x for k, x in kinds_in_files(Covariance).items() if x not in (Separable, OnAxes)}


def arguments(kind: Any) -> dict[str, str]:
    """The constructor's arguments, by their keys."""
    return {file_key(kind, x): x for x in list(inspect.signature(kind.__init__).parameters)[1:]}


def required_keys(kind: Any) -> list[str]:
    """Those with no default. A default of None only counts where the field may be None."""
    types = {field.name: field.type for field in dataclasses.fields(kind)}
    keys = arguments(kind)
    given = inspect.signature(kind.__init__).parameters

    def needed(name: str) -> bool:
        optional = type(None) in typing.get_args(types.get(name)) or name not in types
        optional |= name in ("length", "lengths") and "scale_of_fluctuation" in keys
        return given[name].default is inspect.Parameter.empty or (
            given[name].default is None and not optional
        )

    return [key for key, name in keys.items() if needed(name)]


def parse(path: Path) -> tuple[str, dict[str, Any]]:
    """The file's text, and its tables with their keys in plain lower case."""
    decode = Decoder()
    text = decode(path.read_bytes())
    legacy = decode.code_page is not None
    try:
        document = tomllib.loads(text.replace("\u00a0", " "))
    except tomllib.TOMLDecodeError as error:
        encoding = " Save it as UTF-8." if legacy else ""
        raise ValueError(
            f'this is not valid TOML: {error}. Text needs straight "quotes", numbers a decimal '
            f"point, and each component a [[component]] line.{encoding}"
        ) from None
    if legacy and not repr(document).isascii():
        raise ValueError("its names have letters in an unknown code page. Save it as UTF-8.")
    return text, _simplified(document)


def parse_text(text: str) -> tuple[str, dict[str, Any]]:
    """As `parse`, for a text that rfjax wrote."""
    return text, _simplified(tomllib.loads(text))


def _simplified(value: Any, section: str = "") -> Any:
    """The keys of [fit.priors] stay as they are, since they hold the user's own names."""
    if isinstance(value, list):
        return [_simplified(each) for each in value]
    if isinstance(value, dict):
        keys = map(str.strip if section == "priors" else simplify, value)
        table = {key: _simplified(each, key) for key, each in zip(keys, value.values())}
        if len(table) < len(value):
            raise ValueError(
                f"one key is given twice, in different spellings, among {list(value)}."
            )
        return table
    return value.strip() if isinstance(value, str) else value


def checked_table(
    table: Any, keys: Collection[str], required: Collection[str] = ()
) -> dict[str, Any]:
    """A copy of the table, if it has only these keys and all that are required."""
    if not isinstance(table, dict):
        raise TypeError(f"expected a table of keys, got {table!r:.60}.")
    for key, value in table.items():
        if key not in keys:
            raise ValueError(f"unknown key {key!r}. {suggestion(key, keys)}")
        if key in SWITCHES and not isinstance(value, bool):
            raise TypeError(f"{key} must be true or false, without quotes; got {value!r}.")
    if absent := [key for key in required if key not in table]:
        raise ValueError(f"the key {absent[0]!r} is missing.")
    return dict(table)


def choice(
    table: Any, key: str, options: Mapping[str, Any] | Collection[str], default: str | None = None
) -> str:
    """The option that `table[key]` names, whatever its case, spacing and accents."""
    checked_table(table, table)
    if key not in table and default is None:
        if near := difflib.get_close_matches(key, table, n=1):
            raise ValueError(f"unknown key {near[0]!r}. Did you mean {key!r}?")
        raise ValueError(f"the key {key!r} is missing. Choose from: {', '.join(options)}.")
    value = table.get(key, default)
    letters = re.sub("[^a-z]", "", unicodedata.normalize("NFKD", str(value)).lower())
    known = {option.replace("_", ""): option for option in options}
    return as_choice(key, known.get(letters, value), options)
