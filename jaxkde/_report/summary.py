"""`summary`: a table of densities, of comparisons, or of models' evidence."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TypeAlias, Unpack, cast

import numpy as np

from jaxkde._binning.precision import LEVELS
from jaxkde._core.placement import fetch
from jaxkde._core.status import Status
from jaxkde._core.types import Foreign
from jaxkde._density.marginal import Marginal
from jaxkde._density.methods import ADAPTIVE, bandwidth_option
from jaxkde._density.results import Density, picked
from jaxkde._fitting.tasks import DensityOptions
from jaxkde._inputs.names import Variables, by_element, looks_like_latex
from jaxkde._report.diagnostics import diagnostics_of, with_diagnostics
from jaxkde._report.rounding import Centre, checked_centre, quote, quote_interval
from jaxkde._report.runs import (
    Element,
    gather_runs,
    marginals_of,
    named_comparisons,
    named_evidence,
    run_names,
)
from jaxkde._report.tables import Row, RowDetail, Table, comparison_table, evidence_table

Reference: TypeAlias = float | tuple[float, float]
ReferenceOption: TypeAlias = Reference | Mapping[str, Reference | None] | None


def _checked(given: Foreign) -> Reference:
    """A reference as one float, or as two in order. None is an open end of a range."""
    if isinstance(given, numbers.Real) or getattr(given, "shape", None) == ():
        if math.isfinite(value := float(given)):
            return value
    elif not isinstance(given, str) and np.shape(given) == (2,):
        ends = zip(given, (-math.inf, math.inf), strict=True)
        low, high = (far if end is None else float(end) for end, far in ends)
        if low < high:
            return low, high
    raise ValueError(f"a reference must be a number, or a pair (low, high) in order, not {given!r}")


def references_by_name(option: ReferenceOption, every: Sequence[str]) -> dict[str, Reference]:
    """Give each scalar its reference, which is one for all or in a dict by name."""
    if not isinstance(option, Mapping):
        return {} if option is None else dict.fromkeys(every, _checked(option))
    given = by_element(option, every, every, "reference")
    return {name: _checked(reference) for name, reference in given.items()}


def probability_columns(
    density: Density, marginal: Marginal, reference: Reference
) -> dict[str, float]:
    """One scalar's `p_above` a value or `p_inside` a range, and `p_mcse`.

    A range includes its ends. An angle's is the arc that runs up from the first to the second.
    """
    is_range = isinstance(reference, tuple)
    low, high = reference if isinstance(reference, tuple) else (reference, math.inf)
    if marginal.periodic and math.isfinite(low) and not marginal.turn <= high - low < math.inf:
        low, high = marginal.wrapped(low), marginal.wrapped(low) + high - low
    elif marginal.periodic and math.isfinite(low):
        low, high = -math.inf, math.inf
    # An arc that passes the period's end is all but the arc between its ends.
    is_split = marginal.periodic and marginal.domain[1] < high < math.inf
    if is_split:
        low, high = np.nextafter(high - marginal.turn, np.inf), low - 1e-6 * marginal.turn
    if density._precision is None:
        p, error = float(np.subtract(*fetch(density.sf(np.array([low, high]))))), math.nan
    else:
        p, error = map(float, density._mass_between(low, high, closed=is_range and not is_split))
    p = min(max(1 - p if is_split else p, 0), 1)
    return {"p_inside" if is_range else "p_above": p, "p_mcse": error}


def reference_text(reference: Reference) -> str:
    """The event whose probability a reference asks for, such as "> 0" or "in [-1, 1]"."""
    if isinstance(reference, tuple):
        return f"in [{reference[0]:.10g}, {reference[1]:.10g}]"
    return f"> {reference:.10g}"


def _errors_for_rounding(marginal: Marginal, places: Mapping[str, float], of_mean: float) -> Row:
    """Roughly the standard error of each of a row's numbers, which decides its printed digits."""
    if not of_mean > 0:
        return {}
    errors = {"mean": of_mean, "sd": of_mean / 2**0.5}
    if marginal.is_discrete:
        return errors
    errors |= {
        key: marginal.error_at(places[key])
        for key in ("median", "hdi_low", "hdi_high", "low", "high")
    }
    # The mode could be anywhere that the curve comes within about half an error of its peak.
    heights, top = marginal.heights, marginal.heights[0].argmax()
    level = heights[0, top] - (heights[0, top] - heights[1, top]) / 3
    of_mode = float(np.ptp(marginal.x[heights[0] >= level])) / 2
    of_mode = min(max(of_mode, errors["median"]), places["sd"])
    return errors | {"mode": 0 if marginal.mode in marginal.stems[0] else of_mode}


def _density_row(element: Element, marginal: Marginal, centre: Centre) -> tuple[Row, RowDetail]:
    """Make the columns that only a density has, and the details that are needed to print them."""
    density, value = cast(Density, element.result), element.value_of
    places = {"mean": value(density.mean()), "sd": value(density.sd())}
    places |= {"median": float(marginal.wrapped(marginal.median)), "mode": marginal.mode}
    places |= {"hdi_low": marginal.hdi[0], "hdi_high": marginal.hdi[1]}
    places |= {
        "low": float(marginal.wrapped(marginal.central[0])),
        "high": float(marginal.wrapped(marginal.central[1])),
    }
    widths = {
        key: marginal.width_at(x) if not marginal.is_discrete else 0 for key, x in places.items()
    }
    widths |= dict.fromkeys(("mean", "sd"), marginal.width_at(places["mean"]))

    checks = dict.fromkeys(("mean_mcse", "ess_bulk", "ess_tail", "r_hat"), math.nan)
    if marginal.precision is not None:
        checks["mean_mcse"] = value(density.mean_mcse())
    if marginal.precision is not None and marginal.h > 0:
        checks |= {key: float(getattr(marginal.precision, key)) for key in ("ess_bulk", "r_hat")}
        of_run, of_one = map(
            np.diag, (marginal.precision.covariance, marginal.precision.of_one_draw)
        )
        per_draw = of_run / np.maximum(of_one, 1e-30)
        if density._gain is None or value(density.gain) == 1:  # or these are the gradients' errors
            checks["ess_tail"] = 1 / float(np.interp([0.05, 0.95], LEVELS, per_draw).max() + 1e-30)
    detail = RowDetail(
        element.label,
        quote(marginal, centre),
        widths,
        errors=_errors_for_rounding(marginal, places, checks["mean_mcse"]),
        interval=quote_interval(marginal, centre),
        is_fixed=element.is_fixed,
        divergences=None if density._divergences is None else int(value(density._divergences)),
    )
    return places | checks | (
        {} if density._gain is None else {"gain": value(density.gain)}
    ), detail


def _row(
    element: Element, marginal: Marginal | None, centre: Centre, reference: Reference | None
) -> tuple[Row, RowDetail]:
    """Make one scalar's row of the table, and the details that are needed to print it."""
    result = element.result
    row: Row = {"h": element.value_of(result.h), "ess": element.value_of(result.ess)}
    columns, detail = {"r_hat": math.nan}, RowDetail(element.label, None, {})
    if marginal is not None:
        columns, detail = _density_row(element, marginal, centre)
    if reference is not None:
        if marginal is None:
            raise TypeError("reference needs densities; pass draws or the result of kde")
        alone = picked(result, len(result.batch_shape), element.position)
        columns |= probability_columns(cast(Density, alone), marginal, reference)
        detail = detail._replace(event=reference_text(reference))
    return row | columns | {"status": Status(int(element.value_of(result.status))).names}, detail


def checked_masses(prob: float | Sequence[float]) -> list[float]:
    """The option `prob` as rising masses."""
    masses = sorted(set(np.ravel(prob).astype(float).tolist()))
    if not masses or not all(0 < mass <= 1 for mass in masses):
        raise ValueError(f"prob must be between 0 and 1, or a list of such masses, not {prob}")
    return masses


def _with_interval(
    row: Row, detail: RowDetail, marginal: Marginal | None, prob: float, centre: Centre
) -> tuple[Row, RowDetail]:
    """Add to a row the intervals of a lesser mass."""
    if marginal is None:
        return row, detail
    ends = *map(float, map(marginal.wrapped, marginal.central)), *marginal.hdi
    keys = [f"{key}_{100 * prob:g}" for key in ("low", "high", "hdi_low", "hdi_high")]
    own = dict(zip(keys, ends, strict=True))
    errors = {key: marginal.error_at(end) for key, end in own.items()}
    quotes = *detail.lesser, (quote(marginal, centre), quote_interval(marginal, centre))
    return row | own, detail._replace(errors=errors | (detail.errors or {}), lesser=quotes)


def _with_the_same_columns(rows: list[Row]) -> list[Row]:
    """Give every row the optional columns that any row has."""
    fillers = {"gain": 1.0} | dict.fromkeys(("p_above", "p_inside", "p_mcse"), math.nan)
    fillers = {key: filler for key, filler in fillers.items() if any(key in row for row in rows)}
    return [row | {key: row.get(key, filler) for key, filler in fillers.items()} for row in rows]


def _relabelled(detail: RowDetail, label: str | None) -> RowDetail:
    """Put the user's label, if there is one, in place of a row's own."""
    if label is None:
        return detail
    bare = looks_like_latex(label) and "$" not in label
    return detail._replace(label=label if bare else None, title=label)


def summary(
    data: Foreign,
    *others: Foreign,
    prob: float | Sequence[float] = 0.9,
    names: Sequence[str] | None = None,
    variables: Variables = None,
    labels: Mapping[str, Foreign] | Sequence[str | None] | None = None,
    quote: Centre = "median",
    reference: ReferenceOption = None,
    **options: Unpack[DensityOptions],
) -> Table:
    """Tabulate each scalar's mean, sd, median and interval with their checks, to print or publish.

    Args:
        data: a result, a tree of results, a `Stream`, or draws, to which `kde` is applied with
            `options`. The result of `compare` gives another table, which has a `verdict`. A dict of
            `Evidence` by model gives one of Bayes factors.
        *others: further runs, to set beside the first. Their variables may differ.
        prob: the mass of the quoted interval, or a list of masses. A row's plain keys are for the
            greatest, and any other adds keys such as `low_50`.
        names: a name for each run.
        variables: names of variables or of elements, in the order wanted; by default, all. `*`
            matches any letters, and `"~name"` leaves one out.
        labels: for `to_latex` and `to_markdown`, as in `plot.corner`.
        quote: the point and the interval that are printed and exported: `"median"` with equal
            tails, or `"mode"` with the HDI.
        reference: a number, which adds the probability `p_above` it; or `(low, high)`, which adds
            `p_inside`; or a dict of them by name. Each has its error, `p_mcse`.
        **options: those of `kde`.

    Returns:
        A `Table`, which prints itself.

    >>> draws = {"mu": 3 + jax.random.normal(jax.random.key(0), (4, 1000))}
    >>> print(jaxkde.summary(draws, prob=0.68).to_markdown(style="interval"))
    | Parameter | Median \\[68% equal-tailed interval\\] |
    | --- | --- |
    | mu | 3.0 [2.0, 4.0] |
    """
    if comparisons := named_comparisons(data):
        if others or names or labels or options or reference is not None:
            raise TypeError("the summary of a comparison takes no other argument than variables")
        return comparison_table(comparisons, variables)
    if models := named_evidence(data):
        if others or names or labels or variables or options or reference is not None:
            raise TypeError("the summary of evidence takes one dict of them, by model, and no more")
        return evidence_table(models)
    *lesser, greatest = checked_masses(prob)
    titles, centre = run_names(names, 1 + len(others)), checked_centre(quote)
    gathered = gather_runs((data, *others), variables, options)
    given = by_element(labels, gathered.chosen, gathered.every, "labels")
    references = references_by_name(reference, gathered.every)
    rows, details = [], []
    for run, tasks, title in zip(gathered.runs, gathered.tasks, titles, strict=True):
        from_draws, of_lesser = diagnostics_of(tasks), [marginals_of(run, p) for p in lesser]
        for (name, element), marginal in zip(run.items(), marginals_of(run, greatest), strict=True):
            row, detail = _row(element, marginal, centre, references.get(name))
            head = {"name": name, "run": title} if others or names else {"name": name}
            for own_prob, own in zip(lesser, of_lesser, strict=True):
                row, detail = _with_interval(row, detail, next(own), own_prob, centre)
            rows.append(with_diagnostics(head | row, from_draws.get(name, {})))
            details.append(_relabelled(detail, given.get(name)))
    about_bandwidth = bandwidth_option(options.get("bandwidth", "adaptive"))[0] is not ADAPTIVE
    return Table(
        _with_the_same_columns(rows),
        greatest,
        tuple(details),
        _lesser=tuple(lesser),
        _centre=centre,
        _shows_bandwidth=about_bandwidth,
    )
