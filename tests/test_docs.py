"""The manual's examples run, its links lead somewhere, and its reference is whole."""

import importlib
import re
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize(
    "page", [p for p in PAGES[1:] if blocks(p, "python")], ids=lambda p: p.name
)
def test_examples_run_without_error_or_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


def test_the_readme_shows_what_its_scripts_print(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scripts = blocks(PAGES[0], "python")
    assert scripts
    for script, output in zip(scripts, blocks(PAGES[0], "text"), strict=True):
        exec(script, {})
        assert capsys.readouterr().out == output


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.S)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize(
    "module", ["", ".serving", ".routing", ".productform", ".compositional", ".descent", ".plot"]
)
def test_the_reference_lists_every_public_name(module):
    text = (ROOT / "docs" / "reference.md").read_text()
    section = text.split(f"## qcore{module}\n")[1].split("\n## ")[0]
    for name in importlib.import_module(f"qcore{module}").__all__:
        assert re.search(rf"`{name}\b", section), name
