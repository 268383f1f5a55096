"""The manual's examples run, in order, offline and in an empty folder."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import bayeslm as blm
from bayeslm.limits import LIMITS

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore::bayeslm.FitWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda x: x.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in examples(page):
        exec(compile(block, page.name, "exec"), namespace)
    plt.close("all")
    assert {"blm", "main"} & set(namespace), "the page's examples do not use the library"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_and_limit_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    assert [name for name in blm.__all__ if not re.search(rf"\b{name}\b", manual)] == []
    assert [
        name
        for name, size in LIMITS.items()
        if f"| {name} | {size:,} |" not in manual.replace("`", "")
    ] == []
