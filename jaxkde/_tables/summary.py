"""`summary`: a table of densities, of comparisons, or of models' evidence."""

import math
from collections.abc import Mapping, Sequence
from typing import Unpack

from jaxkde._base import Foreign, Status, fetch
from jaxkde._fitting import DensityOptions
from jaxkde._inputs import Variables
from jaxkde._results import Density, Digest
from jaxkde._tables.models import evidence_table
from jaxkde._tables.naming import named_comparisons, named_evidence
from jaxkde._tables.r_hat import r_hats_of
from jaxkde._tables.rounding import Centre, checked_centre, quote
from jaxkde._tables.runs import (
    Element,
    by_element,
    digests_of,
    gather_runs,
    looks_like_latex,
    run_names,
)
from jaxkde._tables.tables import Row, RowDetail, Table
from jaxkde._tables.verdict import comparison_table


def _row(
    name: str, element: Element, digest: Digest | None, centre: Centre, r_hat: float
) -> tuple[Row, RowDetail]:
    """Make one scalar's row of the table, and the details that are needed to print it."""
    result = element.result
    h, ess, status = (
        fetch(a).flat[element.position].item() for a in (result.h, result.ess, result.status)
    )
    places, detail = {}, RowDetail(element.label, None, {})
    if digest is not None:
        places = {"mode": digest.mode, "hdi_low": digest.hdi[0], "hdi_high": digest.hdi[1]}
        assert isinstance(result, Density)
        mean, sd = (
            float(fetch(a).flat[element.position]) for a in (result.mean(), result._curve.sd)
        )
        places = {"mean": mean, "sd": sd} | places
        widths = {
            key: digest.width_at(x) if digest.bars is None else 0 for key, x in places.items()
        }
        widths |= {"mean": digest.width_at(mean), "sd": digest.width_at(mean)}
        detail = RowDetail(element.label, quote(digest, centre), widths)
    if (gain := getattr(result, "_gain", None)) is not None:
        places["gain"] = fetch(gain).flat[element.position].item()
    return {
        "name": name,
        "h": h,
        "ess": ess,
        **places,
        "r_hat": r_hat,
        "status": Status(status).names,
    }, detail


def _relabelled(detail: RowDetail, label: str | None) -> RowDetail:
    """Put the user's label, if there is one, in place of a row's own."""
    if label is None:
        return detail
    bare = looks_like_latex(label) and "$" not in label
    return detail._replace(label=label if bare else None, title=label)


def summary(
    data: Foreign,
    *others: Foreign,
    prob: float = 0.9,
    names: Sequence[str] | None = None,
    variables: Variables = None,
    labels: Mapping[str, Foreign] | Sequence[str | None] | None = None,
    quote: Centre = "median",
    **options: Unpack[DensityOptions],
) -> Table:
    """Tabulate each scalar's mean, sd, mode, HDI, h, ess, R-hat and status, to print or publish.

    Args:
        data: a result, a tree of results, or draws, to which `kde` is applied with `options`.
            The result of `compare` gives another table, which has a `verdict`. A dict of
            `Evidence` by model gives one of Bayes factors.
        *others: further runs, to set beside the first. Their variables may differ.
        prob: the mass of the HDI, and of the limits that `to_latex` and `to_markdown` quote.
        names: a name for each run.
        variables: names of variables or of elements, in the order wanted; by default, all.
        labels: for `to_latex` and `to_markdown`, as in `plot.corner`.
        quote: what those give: `"median"` with equal tails, or `"mode"` with the HDI.
        **options: those of `kde`.

    Returns:
        A `Table`, which prints itself.

    >>> draws = {"mu": 3 + jax.random.normal(jax.random.key(0), (4, 1000))}
    >>> print(jaxkde.summary(draws, prob=0.95).to_markdown())
    | Parameter | 95% limits |
    | --- | --- |
    | mu | 3.0 ± 2.0 |
    """
    if comparisons := named_comparisons(data):
        if others or names or labels or options:
            raise TypeError("the summary of a comparison takes no other argument than variables")
        return comparison_table(comparisons, variables)
    if models := named_evidence(data):
        if others or names or labels or variables or options:
            raise TypeError("the summary of evidence takes one dict of them, by model, and no more")
        return evidence_table(models)
    titles, centre = run_names(names, 1 + len(others)), checked_centre(quote)
    gathered = gather_runs((data, *others), variables, options)
    given = by_element(labels, gathered.chosen, gathered.every, "labels")
    rows, details = [], []
    for run, tasks, title in zip(gathered.runs, gathered.tasks, titles, strict=True):
        r_hats = r_hats_of(tasks)
        for (name, element), digest in zip(run.items(), digests_of(run, prob), strict=True):
            row, detail = _row(name, element, digest, centre, r_hats.get(name, math.nan))
            rows.append({"name": name, "run": title} | row if others or names else row)
            details.append(_relabelled(detail, given.get(name)))
    if any("gain" in row for row in rows):
        rows = [row | {"gain": row.get("gain", 1.0)} for row in rows]
    return Table(rows, prob, tuple(details))
