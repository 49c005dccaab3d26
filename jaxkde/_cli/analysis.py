"""The commands that analyse a sampler's files: fit, compare and evidence."""

import argparse
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxkde import plot
from jaxkde._cli.options import (
    as_scalars,
    check_destinations,
    options_for,
    pyplot_for,
    read_run,
    references_for,
    rows_as_json,
    write_csv,
    write_figure,
)
from jaxkde._core.status import JaxKDEWarning, warn
from jaxkde._core.system import replacing
from jaxkde._density.methods import bandwidth_option
from jaxkde._density.results import Density
from jaxkde._files.reading import input_files
from jaxkde._fitting.flags import announce
from jaxkde._fitting.tasks import fit_all, inputs_of, make_tasks
from jaxkde._inputs.names import chosen_names
from jaxkde._inputs.run import Run
from jaxkde._joint.evidence import Evidence, evidence
from jaxkde._report.compare import compare_all, paired_names, recounted
from jaxkde._report.diagnostics import diagnostics_of, with_diagnostics
from jaxkde._report.runs import named_comparisons
from jaxkde._report.summary import summary
from jaxkde._report.tables import comparison_table, evidence_table


def _bandwidth(text: str) -> str | float:
    """Parse `--bandwidth` as a number or a method's name."""
    bandwidth = float(text) if re.fullmatch(r"[+-]?[\d.]+([eE][+-]?\d+)?", text) else text
    bandwidth_option(bandwidth)  # This reports a mistake before any file is read.
    return bandwidth


def _curve_rows(densities: dict[str, Density]) -> Iterator[tuple[object, ...]]:
    """Yield `(name, x, density, mcse)` at each grid point of each variable that has a curve."""
    for name, density in densities.items():
        if density.h > 0:
            columns = (density.grid, density.values, density.mcse(density.grid))
            yield from ((name, *row) for row in zip(*map(np.asarray, columns), strict=True))


def _check_outputs(arguments: argparse.Namespace) -> None:
    pictures = [name for name in (arguments.plot, arguments.corner, arguments.forest) if name]
    check_destinations([*pictures, arguments.curves, arguments.table], input_files(arguments.files))
    for name in pictures:
        pyplot_for(name)
    if arguments.table and Path(arguments.table).suffix.lower() not in (".tex", ".md"):
        raise ValueError(f"{arguments.table} must end in .tex or .md")


def run_fit(arguments: argparse.Namespace) -> None:
    """Fit the chosen variables, write the files that were asked for, and print the summary."""
    bandwidth = _bandwidth(arguments.bandwidth)
    _check_outputs(arguments)
    whole = as_scalars(read_run(arguments.files, arguments))
    every = list(whole)
    names = chosen_names(every, arguments.var, "--var")
    chosen = replace(whole, draws={name: whole[name] for name in names})
    options = options_for(names, arguments, every)
    options |= {
        "bandwidth": bandwidth,
        "transform": arguments.transform,
        "kernel": arguments.kernel,
    }
    reference = references_for(names, arguments.reference, every)
    densities, diagnoses = fit_all(chosen, options)

    if arguments.curves:
        write_csv(arguments.curves, ("name", "x", "density", "mcse"), _curve_rows(densities))
    for path, draw in (arguments.plot, plot.density), (arguments.forest, plot.forest):
        if path:
            axes = draw(densities, prob=arguments.prob, quote=arguments.quote, reference=reference)
            write_figure(path, np.ravel(axes)[0].figure)
    if arguments.corner:
        # The fit's flags are announced below, so the plot's warnings are silenced.
        with warnings.catch_warnings(action="ignore", category=JaxKDEWarning):
            write_figure(
                arguments.corner, plot.corner(chosen, quote=arguments.quote, **options), dpi=200
            )
    table = summary(densities, prob=arguments.prob, quote=arguments.quote, reference=reference)
    from_draws = diagnostics_of(
        make_tasks(inputs_of(chosen, {}), {"independent": arguments.independent})
    )
    rows = [
        with_diagnostics(
            {"name": name, "chains": len(chosen[name]), "draws": sum(map(len, chosen[name]))} | row,
            from_draws.get(name, {}),
        )
        for name, row in zip(densities, table.rows, strict=True)
    ]
    shown = replace(table, rows=rows, _shows_bandwidth=bandwidth != "adaptive")
    if arguments.table:
        latex = Path(arguments.table).suffix.lower() == ".tex"
        text = (shown.to_latex if latex else shown.to_markdown)(
            style=arguments.style, diagnostics=arguments.diagnostics
        )
        with replacing(arguments.table) as draft:
            draft.write_text(text + "\n", "utf-8")
    print(rows_as_json(rows) if arguments.json else shown)
    sys.stdout.flush()
    announce(diagnoses, strict=False)


_NO_AGREEMENT = 3


def _counted_like(own: Run, first: Run) -> Run:
    """Relabel a run's array elements so that their indices are counted as in `first`."""
    labels = {
        name: recounted(
            own.coords.get(name),
            own[name][0].shape[1:],
            first.coords.get(name),
            first[name][0].shape[1:],
        )
        for name in own.keys() & first.keys()
    }
    return replace(own, coords={**own.coords, **{k: v for k, v in labels.items() if v}})


def run_compare(arguments: argparse.Namespace) -> int:
    """Compare the two runs, print the table, and return the exit status."""
    inputs = [*input_files(arguments.files), *input_files(arguments.others)]
    check_destinations([arguments.plot], inputs)
    if arguments.plot:
        pyplot_for(arguments.plot)
    one, other = (read_run(files, arguments) for files in (arguments.files, arguments.others))
    first, second = map(as_scalars, (one, _counted_like(other, one)))
    renamed = paired_names(second, first)
    second = replace(second, draws={renamed.get(name, name): x for name, x in second.items()})
    every = list(dict.fromkeys([*first, *second]))
    names = chosen_names(every, arguments.var, "--var")
    options = options_for(names, arguments, every)
    result, diagnoses, notes = compare_all((first, second), names, options)
    table = comparison_table(named_comparisons(result), None)

    if arguments.plot:
        # The same flags are announced below, so the plot's warnings are silenced.
        with warnings.catch_warnings(action="ignore", category=JaxKDEWarning):
            axes = plot.compare(first, second, names, **options)
        write_figure(arguments.plot, np.ravel(axes)[0].figure)
    print(rows_as_json(table.rows) if arguments.json else table)
    sys.stdout.flush()
    announce(diagnoses, strict=False, notes=notes if arguments.json else ())
    return 0 if table.verdict == "agree" else _NO_AGREEMENT


def _titles(groups: Sequence[Sequence[str]]) -> list[str]:
    """Name each model by its first file. The same run may not be given twice."""
    titles = [files[0] for files in groups]
    if len(set(titles)) < len(titles):
        raise ValueError("two models begin with the same file; give each run once")
    return titles


def _evidence_of(title: str, run: Run, arguments: argparse.Namespace, every: list[str]) -> Evidence:
    """One run's evidence. Its errors and warnings are given its title."""
    if run.logdensity is None:
        raise ValueError(
            f"{title} holds no log of prior times likelihood in the draws' own units, as an "
            "untempered Markov chain of Cobaya, CosmoMC, MontePython, CosmoSIS or emcee does, or a "
            "table of Turing's with logjoint. Stan's lp__ holds Jacobians and lacks constants; "
            "pass the model to jaxkde.evidence"
        )
    names = [name for name in chosen_names(every, arguments.var, "--var") if name in run]
    # Only a name that is given in full makes a parameter of a column that the file calls derived.
    names = [n for n in names if n not in run.deterministic or n in (arguments.var or ())]
    if not names:
        raise ValueError(f"{title} has no parameters among the chosen columns")
    with warnings.catch_warnings(record=True, action="always", category=JaxKDEWarning) as caught:
        try:
            found = evidence(run, variables=names, **options_for(names, arguments, every))
        except ValueError as error:
            raise ValueError(f"{title}: {error}") from None
    for warning in caught:
        warn(f"{title}: {warning.message}")
    return found


def run_evidence(arguments: argparse.Namespace) -> None:
    """Print each model's log Z, with its log Bayes factor against the best."""
    groups = [arguments.files, *arguments.others]
    titles = _titles(groups)
    runs = [as_scalars(read_run(files, arguments)) for files in groups]
    # An option may name a variable that only some of the models have.
    every = list(dict.fromkeys(name for run in runs for name in run))

    named = zip(titles, runs, strict=True)
    table = evidence_table([(t, _evidence_of(t, each, arguments, every)) for t, each in named])
    print(rows_as_json(table.rows) if arguments.json else table)
