"""The package works outside the checkout, also where nothing can be written."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
pytestmark = pytest.mark.slow


def run(*command, **options):
    done = subprocess.run(
        [sys.executable, *map(str, command)], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr
    return done


def demo(site, folder, **environment):
    """Run the demo from the copy in ``site``, which comes before any other on the path."""
    environment = os.environ | {"PYTHONPATH": str(site)} | environment
    where = run("-c", "import bayeslm; print(bayeslm.__file__)", cwd=folder, env=environment)
    assert where.stdout.startswith(str(site))
    done = run("-m", "bayeslm", "demo", cwd=folder, env=environment)
    assert "posterior" in done.stdout and "transition[1, 2]" in done.stdout
    return done


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_when_installed(tmp_path, source):
    if source == "wheel":
        run("-m", "pip", "wheel", "--no-deps", "-w", tmp_path, ROOT)
        package = next(tmp_path.glob("*.whl"))
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this copy is not a git checkout")
    run("-m", "pip", "install", "--no-deps", "--target", tmp_path / "site", package)
    assert (tmp_path / "site" / "bin" / "bayeslm").exists()
    assert "compiling" in demo(tmp_path / "site", tmp_path).stderr


def test_the_demo_runs_with_no_writable_cache(tmp_path):
    """A file stands wherever a cache folder would go, which stops even root from writing."""
    site, blocked = tmp_path / "site", tmp_path / "blocked"
    shutil.copytree(
        ROOT / "bayeslm", site / "bayeslm", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in {path.parent for path in site.rglob("*.py")}:
        (folder / "__pycache__").touch()
    blocked.touch()
    homes = ["HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "NUMBA_CACHE_DIR"]
    demo(site, tmp_path, **dict.fromkeys(homes, str(blocked / "home")))
    assert not list(tmp_path.rglob("*.nbi"))
