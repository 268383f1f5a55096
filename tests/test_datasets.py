import functools
import http.server
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest

from bayeslm import datasets
from bayeslm.errors import DataError

pytest.importorskip("pooch", reason="needs the datasets extra")
pytest.importorskip("rdata", reason="needs the datasets extra")

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
needs_data = pytest.mark.skipif(
    not (DATA / "rda").is_dir(), reason="LMest's data files are not in ../shared/data/rda"
)


class QuietHandler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *args):
        pass


@contextmanager
def serving(folder, monkeypatch):
    """Point the downloader at a loopback server, which is closed on leaving."""
    handler = functools.partial(QuietHandler, directory=folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        monkeypatch.setattr(datasets, "BASE_URL", f"http://127.0.0.1:{server.server_port}/")
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield
        finally:
            server.shutdown()
            thread.join()


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """An empty cache, with the downloader pointed at a server that has been closed."""
    monkeypatch.setenv("BAYESLM_DATA", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with serving(tmp_path, monkeypatch):
        pass
    return tmp_path / "cache"


@needs_data
@pytest.mark.parametrize("name", datasets.NAMES)
def test_each_dataset_equals_its_csv(name, monkeypatch):
    with serving(DATA / "rda", monkeypatch):
        frame = datasets.load(name)
    pd.testing.assert_frame_equal(frame, pd.read_csv(DATA / f"{name}.csv"), rtol=1e-12)
    assert "LMest" in frame.attrs["source"]


@needs_data
def test_the_cache_works_offline(cache, monkeypatch):
    with serving(DATA / "rda", monkeypatch):
        first = datasets.load("marijuana")
    assert [path.name for path in cache.iterdir()] == ["data_drug.rda"]
    pd.testing.assert_frame_equal(datasets.load("marijuana"), first)


def test_offline_says_what_to_do():
    with pytest.raises(DataError, match=r"could not be downloaded.*data_drug\.rda.*BAYESLM_DATA"):
        datasets.load("marijuana")


def test_a_file_with_the_wrong_hash_is_not_kept(cache, tmp_path, monkeypatch):
    (tmp_path / "data_drug.rda").write_text("a login page")
    with serving(tmp_path, monkeypatch), pytest.raises(DataError, match="SHA-256"):
        datasets.load("marijuana")
    assert not list(cache.iterdir())


def test_a_cache_that_cannot_be_written(cache):
    cache.write_text("a file, not a folder")
    with pytest.raises(DataError, match="set BAYESLM_DATA"):
        datasets.load("marijuana")


def test_an_unknown_name():
    with pytest.raises(DataError, match="Did you mean 'psid'"):
        datasets.load("PSID")


def test_a_missing_library_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(DataError, match=r"bayeslm\[datasets\]"):
        datasets.load("psid")
