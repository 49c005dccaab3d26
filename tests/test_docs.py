"""Whatever the manual promises is run. `make slow` runs these."""

import doctest
import importlib
import pkgutil
import re
from contextlib import nullcontext
from pathlib import Path

import jax
import nbclient
import nbformat
import numpy as np
import pytest

import jaxkde

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *ROOT.glob("docs/**/*.md"))
    if "```python" in page.read_text()
]


# Only `make test` runs on a Python that has ArviZ 1.x.
@pytest.mark.parametrize(
    "page",
    [pytest.param(p, marks=() if p.stem == "arviz" else pytest.mark.slow) for p in sorted(PAGES)],
    ids=lambda page: page.name,
)
def test_examples(page, tmp_path, monkeypatch, rng):
    if page.stem == "arviz":
        pytest.importorskip("arviz", minversion="1.3")
    monkeypatch.chdir(tmp_path)
    for chain in range(4):
        draws = rng.normal(size=(1000, 2))
        np.savetxt(f"output_{chain}.csv", draws, delimiter=",", header="lp__,mu", comments="")
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        with pytest.warns(jaxkde.JaxKDEWarning) if "# it warns" in block else nullcontext():
            exec(compile(block, page.name, "exec"), names)
    assert "jaxkde" in names


@pytest.mark.slow
def test_docstrings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [
        m.name for m in pkgutil.walk_packages(jaxkde.__path__, "jaxkde.") if "__" not in m.name
    ]
    names.remove(
        "jaxkde.plot._arviz_stats"
    )  # it has no examples, and cannot be imported on Python 3.11
    usual = {"jax": jax, "jnp": jax.numpy, "np": np, "jaxkde": jaxkde}
    results = [doctest.testmod(importlib.import_module(name), globs=dict(usual)) for name in names]
    assert sum(r.attempted for r in results) > 0 == sum(r.failed for r in results)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbclient.execute(nbformat.read(path, 4), cwd=tmp_path, timeout=600)
    assert "image/png" in nbformat.writes(notebook)


def test_the_manual_covers_every_name_and_flag():
    api, status = ((ROOT / "docs" / name).read_text() for name in ("api.md", "status.md"))
    assert [name for name in jaxkde.__all__ if not re.search(rf"jaxkde\.{name}\b", api)] == []
    assert [flag for flag in jaxkde.Status if f"`{flag.name}` | {flag.value} |" not in status] == []
