"""The examples of the README, the manual and examples/ run, and the manual's links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import gadfit_dist as gd
from tests.support import ROOT, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
@pytest.mark.slow
def test_a_pages_examples(page, tmp_path):
    """Its Python is one script, decay.py. Its commands then run in the same folder."""
    (tmp_path / "decay.py").write_text("\n".join(blocks(page, "python")))
    done = python("decay.py", cwd=tmp_path)
    assert done.returncode == 0 and "FitWarning" not in done.stderr and "EngineWarning" not in done.stderr, done.stderr
    for text in blocks(page, "toml"):
        (tmp_path / text.splitlines()[0].removeprefix("# ")).write_text(text)
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for command in re.findall(r"^\$ (.*)", "".join(blocks(page, "console")), re.MULTILINE):
        done = subprocess.run(
            command, shell=True, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120, check=False
        )
        assert done.returncode == 0, (command, done.stderr)


# What each example's simulated data was made with.
TRUTHS = {
    "cylinders": {"radius": 20, "spread": 0.12, "length": 300},
    "excitons": {"tau": 5, "quench": 2, "saturation": 4, "width": 0.2},
    "lifetimes": {"tau[0]": 0.6, "tau[1]": 3.2, "shift[0]": 0.01},
    "pharmacokinetics": {"absorption": 1.1, "vmax": 35, "km": 4},
    "time_resolved_spectra": {"tau[0]": 1.8, "tau[1]": 14, "center": 0.3},
}


@pytest.mark.slow
@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_an_example(example, tmp_path):
    done = python(example, tmp_path / "plot.png", cwd=tmp_path)
    assert done.returncode == 0 and "Converged" in done.stdout, done.stderr
    assert (tmp_path / "plot.png").stat().st_size > 10_000
    assert "Warning" not in done.stderr and f"examples/{example.name}" in (ROOT / "docs" / "gallery.md").read_text()
    for name, truth in TRUTHS.get(example.stem, {}).items():
        value, error = re.search(rf"^  {re.escape(name)} +(\S+) +(\S+)", done.stdout, re.MULTILINE).groups()
        assert abs(float(value) - truth) < 3 * float(error), name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", prose):
        assert (page.parent / path).exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / path).read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace("`", "").replace(" ", "-") for heading in headings]


def test_the_api_page_has_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in gd.__all__ if f"`{name}" not in text] == []
