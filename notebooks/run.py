"""Run the notebooks and save them with their outputs.

python notebooks/run.py                 # all of them
python notebooks/run.py 02 marijuana    # those whose names hold these words
"""

from __future__ import annotations

import argparse
import base64
import io
import os
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from PIL import Image

FOLDER = Path(__file__).resolve().parent
#: The notebooks that need a download, and the dataset that each one loads.
DOWNLOADS = {"07_marijuana": "marijuana"}


def execute(path: Path) -> nbformat.NotebookNode:
    """Run one notebook on this checkout, and return it with its outputs. Nothing is written."""
    notebook = nbformat.read(path, as_version=4)
    search = os.pathsep.join(filter(None, [str(FOLDER.parent), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"BAYESLM_PROGRESS": "0", "PYTHONPATH": search}
    # A backend chosen for scripts would keep the figures out of the outputs.
    environment.pop("MPLBACKEND", None)
    # With no folders to search, "python3" can only mean the interpreter that is running now.
    manager = AsyncKernelManager(
        kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[])
    )
    client = NotebookClient(
        notebook, manager, timeout=900, record_timing=False, coalesce_streams=True
    )
    with tempfile.TemporaryDirectory() as folder:
        if os.name == "posix":
            # Sockets in a private folder, since the kernel warns about unencrypted ports.
            manager.transport, manager.ip = "ipc", os.path.join(folder, "kernel")
        client.execute(env=environment, cwd=folder, cleanup_kc=True)
    return notebook


def shrink_images(notebook: nbformat.NotebookNode) -> None:
    """Give each picture a palette, which looks the same in about a third of the space."""
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if "image/png" in output.get("data", {}):
            picture = Image.open(io.BytesIO(base64.b64decode(output.data["image/png"])))
            small = io.BytesIO()
            picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
                small, "png", optimize=True
            )
            output.data["image/png"] = base64.b64encode(small.getvalue()).decode()


def missing_data(path: Path) -> str | None:
    """Why a notebook's data cannot be had, or None if it can."""
    import bayeslm as blm

    try:
        if path.stem in DOWNLOADS:
            blm.datasets.load(DOWNLOADS[path.stem])
    except blm.DataError as error:
        return str(error)
    return None


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the named notebooks in place. The exit status is 1 if any of them fails."""
    parser = argparse.ArgumentParser(description="Run the notebooks and save their outputs.")
    parser.add_argument("names", nargs="*", help="parts of file names; by default all notebooks")
    names = [Path(name).name for name in parser.parse_args(arguments).names]
    found = sorted(FOLDER.glob("*.ipynb"))
    for name in names:
        if not any(name in path.name for path in found):
            parser.error(f"{name!r} is in none of {', '.join(path.stem for path in found)}")
    status = 0
    for path in found:
        if names and not any(name in path.name for name in names):
            continue
        if reason := missing_data(path):
            print(f"{path.name}: skipped, because {reason}", flush=True)
            continue
        try:
            notebook = execute(path)
        except CellExecutionError as error:
            print(f"{path.name}: failed, and left as it was\n{error}", file=sys.stderr)
            status = 1
            continue
        shrink_images(notebook)
        nbformat.write(notebook, path)
        print(f"{path.name}: done", flush=True)
    return status


if __name__ == "__main__":
    sys.path.insert(0, str(FOLDER.parent))
    sys.exit(main())
