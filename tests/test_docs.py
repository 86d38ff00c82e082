"""The manual's examples run, and its links lead somewhere.

A page's ``python`` blocks and the ``spdnet`` lines of its ``bash`` blocks run in order, in an empty
folder. ``console`` blocks hold what is long, installs, or needs a network, a cluster or a GPU.
"""

import os
import re
import shlex
from pathlib import Path

import pytest

from runs import forbid_network, metrics, skip_reports, succeed

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = sorted(ROOT.glob("docs/examples/*.md"))
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def examples(page):
    for language, body in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            yield language, body
        elif language == "bash":
            lines = body.replace("\\\n", " ").splitlines()
            yield from ((language, line) for line in lines if line.startswith("spdnet "))


def run(language, code, namespace):
    if language == "python":
        exec(compile(code, "the page", "exec"), namespace)
    else:
        succeed(*map(os.path.expandvars, shlex.split(code, comments=True)[1:]))


def name(page):
    return page.name


@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    forbid_network(monkeypatch)
    if page.name != "README.md":
        skip_reports(monkeypatch)
    namespace, skipped = {"__name__": "example"}, 0
    for language, code in examples(page):
        if "SPDNET_DATA" in code and not os.environ.get("SPDNET_DATA"):
            skipped += 1
        else:
            run(language, code, namespace)
    if skipped:
        pytest.skip(f"{skipped} examples need real recordings: set SPDNET_DATA to their folder")


#: What each example must have found, on either kind of data.
OUTCOMES = {
    "live": lambda found: sum(found["hits"]) > 0.65 * len(found["hits"]),
    "own-network": lambda found: found["history"]["test"][-1] > 0.7,
    "regression": lambda found: (
        min(
            each.score(found["X"][found["n_train"] :], found["y"][found["n_train"] :])
            for each in found["regressors"].values()
        )
        > 0.3
    ),
    "report": lambda _: metrics("run")["roc_auc"] > 0.7 and Path("labels.csv").exists(),
}


@pytest.mark.parametrize("source", ["simulation", "recordings"])
@pytest.mark.parametrize("page", EXAMPLES, ids=name)
def test_a_whole_example_runs_and_learns(page, source, tmp_path, monkeypatch):
    if source == "simulation":
        monkeypatch.delenv("SPDNET_DATA", raising=False)
    elif not os.environ.get("SPDNET_DATA"):
        pytest.skip("needs real recordings: set SPDNET_DATA to their folder")
    monkeypatch.chdir(tmp_path)
    forbid_network(monkeypatch)
    namespace = {"__name__": "example"}
    for language, code in examples(page):
        run(language, code, namespace)
    assert OUTCOMES[page.stem](namespace)
    assert Path(f"{page.stem}.png").exists() or Path("run/report.html").exists()


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES + EXAMPLES, ids=name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_reference_lists_every_package():
    reference = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    packages = {file.parent.name for file in ROOT.glob("spdnet/[a-z]*/__init__.py")} - {"cli"}
    assert set(re.findall(r"^\| `spdnet\.(\w+)`", reference, re.MULTILINE)) == packages
