"""Build the manual as a site, with warnings as errors.

python docs/site/build.py [folder]    # by default build/site

The sources are copied to a scratch folder in the repository's own layout, so their relative links
hold. The pages that only the site has (the reference, the gallery and the model files) are written
beside them.
"""

from __future__ import annotations

import argparse
import base64
import importlib
import inspect
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

import bayeslm
import bayeslm.plots

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
LINK = re.compile(r"\]\((?!\w+:)([^)#\s]+)\)")
PUBLIC = {
    "bayeslm": bayeslm.__all__,
    "bayeslm.plots": bayeslm.plots.__all__,
    "bayeslm.datasets": ["load"],
    "bayeslm.cli": ["main"],
}
REFERENCE = """\
Reference
=========

The public names are those on this page: the top level of ``bayeslm``, the functions of
``bayeslm.plots``, ``bayeslm.datasets.load`` and ``bayeslm.cli.main``, with the methods and
attributes that their pages list. Everything else may change.
"""


def write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")


def toctree(pages: list[str], caption: str = "") -> str:
    options = ":hidden:\n" + (f":caption: {caption}\n" if caption else "")
    return f"\n```{{toctree}}\n{options}\n" + "\n".join(pages) + "\n```\n"


def copy_page(page: Path, source: Path) -> str:
    """A page's text for the site. The files that it links to are copied to ``source``."""

    def follow(link: re.Match[str]) -> str:
        target = (page.parent / link[1]).resolve()
        if target == ROOT / "README.md":
            return "](/index.md)"
        if target.is_dir():
            return f"]({link[1].rstrip('/')}/index.md)"
        if target.suffix == ".toml" and target.is_relative_to(ROOT / "models"):
            return f"]({Path(link[1]).parent.as_posix()}/index.md#{target.stem}toml)"
        if target.is_file() and target.suffix not in (".md", ".ipynb"):
            copy = source / target.relative_to(ROOT)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(target, copy)
        return link[0]

    return LINK.sub(follow, page.read_text(encoding="utf-8"))


def manual(source: Path) -> None:
    """The README is the home page, and its table gives the order of the others."""
    pages = [f"docs/{page.name}" for page in sorted(ROOT.glob("docs/*.md"))]
    for page in pages:
        write(source / page, copy_page(ROOT / page, source))
    home = copy_page(ROOT / "README.md", source)
    table = home.partition("## Manual")[2]
    pages.sort(key=lambda page: (page not in table, table.find(page)))
    home += toctree(pages, "Manual")
    home += toctree(["notebooks/index", "models/index"], "Examples")
    write(source / "index.md", home + toctree(["reference/index"], "Look up"))


def gallery(source: Path) -> None:
    """A card for each notebook, with its title and the last figure that it saved."""
    folder, cards = source / "notebooks", ""
    folder.mkdir()
    notebooks = sorted(ROOT.glob("notebooks/*.ipynb"))
    for path in notebooks:
        shutil.copyfile(path, folder / path.name)
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        title = "".join(cells[0]["source"]).splitlines()[0].lstrip("# ")
        outputs = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
        figure = [data["image/png"] for data in outputs if "image/png" in data][-1]
        (folder / f"{path.stem}.png").write_bytes(base64.b64decode("".join(figure)))
        cards += f"- [![]({path.stem}.png) {title}]({path.name})\n"
    text = (
        "# Notebooks\n\nShort analyses of real panels, with their saved outputs. To run one, open"
        " it from the folder `notebooks` of a clone; `make notebooks` runs them all.\n\n"
        f"{{.gallery}}\n{cards}"
    )
    write(folder / "index.md", text + toctree([path.stem for path in notebooks]))


def model_files(source: Path, folder: Path, title: str) -> None:
    """One page for a folder of model files, and one for each folder in it."""
    place = folder.relative_to(ROOT)
    inner = sorted({path.parent for path in folder.glob("*/*.toml")})
    text = (
        f"# {title}\n\nThe files of the folder `{place.as_posix()}`, for the"
        " [command line](/docs/cli.md).\n"
    )
    for child in inner:
        text += f"See also [{child.name}]({child.name}/index.md).\n"
        model_files(source, child, child.name.capitalize())
    for path in sorted(folder.glob("*.toml")):
        text += f"\n## {path.name}\n\n```toml\n{path.read_text(encoding='utf-8')}```\n"
    if inner:
        text += toctree([f"{child.name}/index" for child in inner])
    write(source / place / "index.md", text)


def reference(source: Path) -> None:
    """A page for each public name, and tables of them all."""
    sections: dict[str, list[str]] = {}
    for module, names in PUBLIC.items():
        for name in names:
            value = getattr(importlib.import_module(module), name)
            full, section, kind, options = f"{module}.{name}", "Functions", "function", ""
            if module != "bayeslm":
                section = "Plots" if module == "bayeslm.plots" else "Data sets and the command line"
            elif inspect.isclass(value) and issubclass(value, BaseException):
                section, kind = "Errors and warnings", "exception"
            elif inspect.isclass(value):
                section, kind = "Classes", "class"
                options = "   :members:\n   :inherited-members:\n"
            sections.setdefault(section, []).append(full)
            title = full.removeprefix("bayeslm.")
            # A folder for each kind, since some disks take Bootstrap and bootstrap for one name.
            write(
                source / "reference" / kind / f"{full}.rst",
                f"{title}\n{'=' * len(title)}\n\n.. currentmodule:: {module}\n\n"
                f".. auto{kind}:: {name}\n{options}",
            )
    text = REFERENCE + "\n.. currentmodule:: bayeslm\n"
    for section in sorted(sections, key=lambda x: (x != "Classes", x != "Functions", x != "Plots")):
        rows = "".join(f"   {name.removeprefix('bayeslm.')}\n" for name in sections[section])
        text += f"\n{section}\n{'-' * len(section)}\n\n"
        text += f".. autosummary::\n   :nosignatures:\n\n{rows}"
    text += "\n.. toctree::\n   :hidden:\n   :glob:\n\n   */*\n"
    write(source / "reference" / "index.rst", text)


def main() -> int:
    parser = argparse.ArgumentParser(description="Build the manual as a site.")
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "build" / "site")
    site = parser.parse_args().folder
    if (site / ".buildinfo").exists():  # An earlier site, whose pages may be gone by now.
        shutil.rmtree(site)
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "source")
        manual(source)
        gallery(source)
        model_files(source, ROOT / "models", "Model files")
        reference(source)
        folders = ["--conf-dir", HERE, "--doctree-dir", Path(scratch, "doctrees"), source, site]
        status = build_main(["--quiet", "--fail-on-warning", *map(str, folders)])
    if not status:
        print(f"Open {site / 'index.html'}")
    return status


if __name__ == "__main__":
    sys.exit(main())
