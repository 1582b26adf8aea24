"""Where the samples of a run go, checked before any work is done."""

import dataclasses
import itertools
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..._utils.checks import as_choice, expect
from ..._utils.limits import require_memory
from ..atomic import check_writable, prepare
from ..tables.table import AXES
from .sample_formats import LAYER, WRITERS, axis_names
from .template import Template, check_plain

MAX_FILES = 1_000_000  # of a series. More take hours to write, and few file systems bear them.
BLOCK_BYTES = 4096  # the least that a file takes on disk
_SAMPLE = re.compile(r"\{sample(?::(0?\d{0,2}d?))?\}")


@dataclasses.dataclass(frozen=True)
class Destination:
    """One file or, with `{sample}` in its name, one for each sample."""

    path: Path
    numbers: range
    template: Template | None

    @property
    def series(self) -> bool:
        return bool(_SAMPLE.search(str(self.path)))

    @property
    def suffix(self) -> str:
        return "" if self.template else self.path.suffix.lower()

    def file(self, number: int) -> Path:
        return Path(_SAMPLE.sub(lambda field: format(number, field[1] or ""), str(self.path)))

    @property
    def record(self) -> Path:
        """That of a series is in the last folder that all its files share."""
        folder, name = self._record_parts()
        return folder / _SAMPLE.sub(f"{self.numbers[0]}-{self.numbers[-1]}", name)

    def outdated_records(self) -> list[Path]:
        """The records of earlier series that vouch for files which this one replaces."""
        folder, name = self._record_parts()
        pattern = re.compile(r"(\d+)-(\d+)".join(map(re.escape, _SAMPLE.split(name)[::2])))
        matches = map(pattern.fullmatch, os.listdir(folder))
        return [
            folder / match[0]
            for match in matches
            if match and int(match[1]) <= self.numbers[-1] and int(match[2]) >= self.numbers[0]
        ]

    def _record_parts(self) -> tuple[Path, str]:
        """The record's folder, and its name with `{sample}` in it."""
        parts = self.path.parts
        k = next((k for k, part in enumerate(parts) if _SAMPLE.search(part)), len(parts) - 1)
        return Path(*parts[:k]), "_".join(parts[k:]) + ".json"

    def check(self, points: int, components: int, dimension: int, terms: int = 0) -> None:
        count = len(self.numbers)
        # Bytes for each point of a sample, estimated from above.
        each = {".npy": 8 * components, ".csv": 28 * components + 80}.get(self.suffix)
        each = each or 19 * components
        if self.template:
            each = len(self.template.pattern) + 12 * len(self.template.names)
        size = count * (points * each + 8 * terms * (self.suffix == ".npz"))
        if self.series:  # its folders are made as they are needed
            if count > MAX_FILES:
                raise ValueError(
                    f"{count:,} samples are too many for a file each; the limit is {MAX_FILES:,}. "
                    "Write one .npy, or run the series in parts with --first."
                )
            records = self.outdated_records() if self.record.parent.is_dir() else []
            files = itertools.chain(map(self.file, self.numbers), [self.record, *records])
            prepare(files, max(size, count * BLOCK_BYTES))
        else:
            check_writable(self.path, size)
            if self.suffix != ".npz":
                check_writable(self.record)
        if self.suffix == ".vtu":
            if dimension > 3:
                raise ValueError(
                    f"A .vtu holds at most 3 coordinates, got {dimension}. Write .npz."
                )
            held = math.prod((1 if self.series else count, points, components))
            require_memory(3 * held, "A .vtu of this size", "Write .npy, or fewer samples.")


def destination(
    path: str | os.PathLike[str],
    numbers: range,
    text: str | None,
    names: Sequence[str],
    label: Any,
    dimension: int,
    strata: Sequence[str],
) -> Destination:
    """A checked destination. `text` is that of a template, and `label` an example of a label."""
    plain = Destination(Path(path), numbers, None)
    if "{sample" in _SAMPLE.sub("", str(path)):
        raise ValueError(f"In {path}, write {{sample}}, or a width as in {{sample:04d}}.")
    if text is None:
        if plain.suffix not in WRITERS:
            try:
                as_choice("kind of output file", plain.suffix, WRITERS)
            except ValueError as error:
                raise ValueError(f"{error} Any other kind needs a template.") from None
        return plain
    expect("template", text, str, "the template's text")
    if plain.suffix in (".npy", ".npz"):
        raise ValueError(f"A template makes text, and {path} is for NumPy. Choose another name.")
    template = _parsed(text, names, label, dimension, strata)
    if len(numbers) > 1 and not plain.series and "sample" not in template.names:
        raise ValueError(
            f"Nothing would tell the {len(numbers):,} samples in {path} apart. Put {{sample}} in "
            "the file's name, or in the template."
        )
    return dataclasses.replace(plain, template=template)


def _parsed(
    text: str, names: Sequence[str], label: Any, dimension: int, strata: Sequence[str]
) -> Template:
    fixed = {"label": label, "sample": 0} | dict.fromkeys([*AXES, *axis_names(dimension)], 1.5)
    fixed |= {LAYER: strata[0]} if strata else {}
    if not text.endswith("\n"):
        text += "\r\n" if "\r\n" in text else "\n"
    try:
        template = Template.parse(text, fixed | dict.fromkeys(names, 1.5))
    except ValueError as error:
        raise ValueError(f"In the template, {error}") from None
    if both := sorted(set(template.names) & set(fixed) & set(names)):
        raise ValueError(f"In the template, {{{both[0]}}} is also a component. Rename that.")
    if LAYER in template.names:
        check_plain("layer", strata)
    if not set(template.names) & {*names, LAYER}:
        raise ValueError(f"The template uses no component. Put one in, such as {{{names[0]}}}.")
    return template
