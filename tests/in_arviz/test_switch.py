import importlib.metadata
import subprocess
import sys

import pytest

import jaxkde


@pytest.mark.parametrize("version", ["0.8.0", "2.0.0"])
def test_an_arviz_that_cannot_take_our_curves_is_named(version, monkeypatch):
    monkeypatch.setattr(importlib.metadata, "version", lambda _: version)
    with pytest.raises(ImportError, match=f"needs ArviZ 1.3.* is {version}.*'arviz' extra"):
        jaxkde.use_in_arviz()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "w"}, "no weights"),
        ({"bandwith": 1}, "not an option"),
        ({"bandwidth": {"x": "best"}}, "bandwidth must be"),
        ({"bounds": {"x": (1, 0)}}, "low < high"),
    ],
)
def test_a_wrong_option_is_raised_at_once(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxkde.use_in_arviz(**options)


def test_importing_jaxkde_leaves_arviz_alone():
    code = (
        "import sys, jaxkde; print([m for m in sys.modules if m.startswith(('arviz', 'xarray'))])"
    )
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"[]"
