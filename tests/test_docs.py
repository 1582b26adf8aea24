"""The code in the README and the manual runs as it stands, in JAX's default precision."""

import re
from pathlib import Path

import jax
import pytest

import rfjax as rf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, names = "\n".join(blocks(page, "python")), {"__name__": "__main__"}
    with jax.enable_x64("jax_enable_x64" in code):
        exec(compile(code, str(page), "exec"), names)
    assert "rf" in names


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "toml")], ids=lambda p: p.name)
def test_model_files_open(page, tmp_path):
    for text in blocks(page, "toml"):
        (tmp_path / "model.toml").write_text(text, "utf-8")
        read = rf.read_field(tmp_path / "model.toml")
        for field in read.values() if isinstance(read, dict) else [read]:
            assert field.names == ("cohesion", "friction_angle")


def test_commands_parse():
    from rfjax._cli.main import parser

    lines = [line for page in PAGES for text in blocks(page, "sh") for line in text.splitlines()]
    commands = [line.split("#")[0].split()[1:] for line in lines if line.startswith("rfjax ")]
    assert {parser().parse_args(command).command for command in commands} == {
        "demo",
        "fit",
        "check",
        "sample",
    }


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(
            r"\]\(([^)#:]+)[#)]", re.sub("`.*?`", "", page.read_text("utf-8"))
        ):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_reference_names_everything():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = [*rf.__all__, *rf.pce.__all__, *rf.plot.__all__, *rf.reliability.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
