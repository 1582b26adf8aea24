import io
import json
import re
import zipfile

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import LINE, Lagged, paper_field
from stored_objects import FIXTURES, flat_outcome

import rfjax as rf
from rfjax._formats.storage.kinds import FORMAT, storable_kinds
from rfjax._formats.storage.manifest import Arrays

STORED = sorted(FIXTURES.glob("format*/*.rfjax"))


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_files_of_every_format_still_open_whole(path, tmp_path):
    loaded = rf.load(path)
    np.testing.assert_allclose(
        flat_outcome(loaded), np.loadtxt(path.with_suffix(".txt")), atol=1e-9
    )
    rf.save(tmp_path / "again", loaded)
    for a, b in zip(
        *(jax.tree.leaves(x) for x in (loaded, rf.load(tmp_path / "again"))), strict=True
    ):
        np.testing.assert_array_equal(a, b, strict=True)


def test_the_fixtures_hold_every_class_that_a_file_can_name():
    manifests = "".join(zipfile.ZipFile(path).read("rfjax.json").decode() for path in STORED)
    own = {name for name, kind in storable_kinds().items() if "rfjax." in kind.type.__module__}
    assert set(re.findall(r'"kind": "(\w+)"', manifests)) == own | {"decorrelated"}  # now dense


def test_the_keys_of_each_kind_are_those_of_this_format():
    """A change to them needs a new format and a migration, or stored files no longer open."""
    assert stored_keys() == (FIXTURES.parent / "stored_keys.txt").read_text()


def test_a_migration_can_replace_an_array(tmp_path):
    with zipfile.ZipFile(archive(tmp_path / "a", {}, np.float64(2))) as file:
        arrays = Arrays(file)
        added = [arrays.add(factor * arrays.read({"array": 0})) for factor in (3, 4)]
        assert [arrays.on_device(node) for node in [{"array": 0}, *added]] == [2, 6, 8]


def stored_keys():
    kinds = sorted(storable_kinds().items())
    own = [(name, kind) for name, kind in kinds if "rfjax." in kind.type.__module__]
    lines = [" ".join([f"{name}:", *sorted(kind.fields)]) for name, kind in own]
    return "\n".join([f"format {FORMAT}", *lines, ""])


def test_a_float64_file_in_float32_keeps_utm_coordinates(tmp_path):
    nodes = 7024065.567 + LINE.grid(20)
    expansion = rf.eole(paper_field(), nodes, 6)
    rf.save(tmp_path / "a", expansion)
    with jax.enable_x64(False):
        basis = rf.load(tmp_path / "a").basis(nodes + 0.1)
    assert basis.dtype == np.float32
    np.testing.assert_allclose(basis, expansion.basis(nodes + 0.1), atol=1e-5)


@pytest.mark.parametrize("field", [rf.RandomField(Lagged()), paper_field(mean=lambda t: t[0])])
def test_code_is_not_saved_and_the_earlier_file_stays(tmp_path, field):
    rf.save(tmp_path / "a", paper_field())
    with pytest.raises(TypeError, match="your own code"):
        rf.save(tmp_path / "a", field)
    assert eqx.tree_equal(rf.load(tmp_path / "a"), paper_field())


def test_damage_is_never_silent(tmp_path):
    rf.save(tmp_path / "a", paper_field())
    whole = (tmp_path / "a").read_bytes()
    for place in range(0, len(whole), 7):
        flipped = whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :]
        for content in (flipped, whole[:place]):
            (tmp_path / "b").write_bytes(content)
            try:
                assert eqx.tree_equal(rf.load(tmp_path / "b"), paper_field())  # a date, say
            except ValueError as error:
                assert "Cannot load" in str(error)


def archive(path, manifest, array=None):
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("rfjax.json", json.dumps(manifest))
        np.save(buffer := io.BytesIO(), array)
        file.writestr("0.npy", buffer.getvalue())
    return path


@pytest.mark.parametrize(
    "manifest, message",
    [
        ({"format": 99, "version": "9.0"}, "format 99, from rfjax 9.0.*Upgrade"),
        ({"format": 1, "object": {"class": "Popen", "fields": {}}}, "not written by rfjax"),
        ({"format": 1, "object": {"class": "Normal", "fields": {"mean": 1}}}, "unexpected fields"),
        ({"format": 1, "object": {"array": 0}}, "allow_pickle=False"),
    ],
)
def test_newer_and_foreign_files(tmp_path, manifest, message):
    with pytest.raises(ValueError, match=message):
        rf.load(archive(tmp_path / "a", manifest))


@pytest.mark.slow
def test_a_kept_basis_can_be_saved_whatever_its_kernel(tmp_path):
    field = rf.RandomField(Lagged(), mean=lambda t: t[0])
    kept = rf.eole(field, LINE.grid(20), 6).at(LINE.grid(3))
    rf.save(tmp_path / "a", kept)
    np.testing.assert_array_equal(rf.load(tmp_path / "a")(np.ones(6)), kept(np.ones(6)))


def test_a_file_names_no_class_or_private_field(tmp_path):
    rf.save(tmp_path / "a", rf.eole(paper_field(), LINE.grid(5), 2))
    manifest = zipfile.ZipFile(tmp_path / "a").read("rfjax.json").decode()
    assert not re.search(r'"_|"(kind|class)": "[A-Z]', manifest)


def exponential(length):
    return {"class": "Exponential", "fields": {"length": length, "angles": None}}


@pytest.mark.parametrize(
    "content, array",
    [
        (exponential({"array": 0}), np.nan),
        (exponential({"array": 0}), -1.0),
        (exponential("long"), 1.0),
        (exponential({"tuple": [{"array": 0}] * 40}), 1.0),
        ({"tuple": [{"array": 0}] * 40}, np.ones(1000)),
        (3, 1.0),
    ],
)
def test_what_is_read_is_checked(tmp_path, content, array):
    sound = {"format": 1, "object": exponential({"array": 0})}
    assert rf.load(archive(tmp_path / "a", sound, 2.0)).length == 2
    for manifest in ({"format": 1, "object": content}, [content]):
        with pytest.raises(ValueError, match="Cannot load"):
            rf.load(archive(tmp_path / "a", manifest, array))


def test_a_stored_factor_for_each_axis_keeps_the_order_of_its_points():
    sampler = rf.load(FIXTURES / "format3" / "sampler-per-axis.rfjax")
    kernel = rf.SquaredExponential(0.7)
    stored = sampler._linear.factor.factor
    fitted = stored.fitted(kernel, sampler._linear.sites)
    for old, new in zip(stored.axes, fitted.axes, strict=True):
        np.testing.assert_array_equal(old != 0, new != 0)
