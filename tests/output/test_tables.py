from helpers import approx

import jaxkde


def test_summary_shows_values_and_keeps_names_as_text(densities):
    table = jaxkde.summary(densities)
    normal, one, none = table.rows
    assert (normal["hdi_low"], normal["hdi_high"]) == approx((-1.645, 1.645), abs=0.1)
    assert (one["mode"], one["status"]) == (2.5, ["CONSTANT"])
    assert "NO_DRAWS" in none["status"]
    assert "<b>" in repr(table) and "\x1b" not in repr(table)
    assert "<b>" not in table._repr_html_() and "&lt;b&gt;" in table._repr_html_()
