"""The report, as a real browser shows it."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

import bayeslm as blm
from tests import simple
from tests.table import quietly

BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "chrome"])), None)
LABELS = ["<script>document.title='run'</script>", "</td><img src=x onerror=alert(1)> & $5^^"]
ITEM, COVARIATE = "<b>bold</b>", "<i>age</i>"
#: The report runs no script, so a page around it says what the browser made of it.
PROBE = """<iframe src="fit.html" width="1000" height="800"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, all = (x) => [...page.querySelectorAll(x)];
  document.querySelector("pre").textContent = JSON.stringify({
    title: page.title, text: page.body.innerText, tags: all("body *").map(x => x.localName),
    widths: all("img").map(x => x.naturalWidth), headings: all("h2").map(x => x.innerText),
    loaded: frames[0].performance.getEntriesByType("resource").length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  });
};</script>"""


@pytest.fixture(scope="module")
def fit():
    frame = simple.frame(300).rename(columns={"age": COVARIATE})
    frame[ITEM] = frame["a"].map(dict(enumerate(LABELS))).mask(frame["id"] == 0)
    frame.loc[frame["id"] == 0, ["b", "y"]] = None
    moves = blm.Transition(formula=f"`{COVARIATE}`")
    items = [blm.Categorical(ITEM, levels=LABELS), blm.Categorical(["b", "y"])]
    return quietly(simple.fit, frame, items, transition=moves)


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium on the PATH")
def test_a_browser_shows_every_part_with_labels_as_text_and_loads_nothing(fit, tmp_path):
    fit.report(tmp_path / "fit.html")
    (tmp_path / "probe.html").write_text(PROBE)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *(f"--{x}" for x in flags.split()), f"--user-data-dir={tmp_path / 'user'}"]
    command.append((tmp_path / "probe.html").as_uri())
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    seen = json.loads(html.unescape(re.search(r"<pre>(.*?)</pre>", shown, re.DOTALL)[1]))
    assert seen["headings"] == ["Warnings", "Model", "Data", "Estimates", "Plots"]
    for text in (LABELS[1], ITEM, COVARIATE, *fit.warnings, "Odds ratios", f"{fit.loglik:.3f}"):
        assert text in seen["text"]
    assert seen["title"] != "run" and not {"script", "i"} & set(seen["tags"])
    assert len(seen["widths"]) == 5 and min(seen["widths"]) > 300
    assert (seen["loaded"], seen["overflow"]) == (0, 0)


def test_only_a_report_is_replaced_and_none_needs_the_data(fit, tmp_path):
    fit.save(tmp_path / "fit.nc", data=False)
    path, bare = tmp_path / "page.html", blm.load(tmp_path / "fit.nc")
    path.write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        bare.report(path)
    bare.report(path, overwrite=True)
    bare.report(path)
    assert "saved without its data" in path.read_text(encoding="utf-8")
