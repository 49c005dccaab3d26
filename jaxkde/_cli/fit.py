"""jaxkde fit: estimate the density of each variable in a sampler's output."""

import argparse
import re
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxkde import plot
from jaxkde._base import GAUSSIAN, KERNELS, JaxKDEWarning, replacing
from jaxkde._cli import output
from jaxkde._cli.draws import (
    add_reading_arguments,
    as_scalars,
    options_for,
    read_run,
    references_for,
    wanted_names,
)
from jaxkde._density import BANDWIDTH_NAMES, bandwidth_option
from jaxkde._fitting import announce, fit_all, inputs_of, make_tasks
from jaxkde._histogram import TRANSFORMS
from jaxkde._inputs import input_files
from jaxkde._results import Density
from jaxkde._tables import diagnostics_of, summary


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="the files of one run, or its root; - is standard input",
    )
    add_reading_arguments(parser)
    methods = ", ".join(BANDWIDTH_NAMES)
    add("--bandwidth", default="adaptive", metavar="METHOD", help=f"{methods}, or a number")
    add("--kernel", default=GAUSSIAN, choices=tuple(KERNELS), help="for a selector or a number")
    add("--transform", default="auto", choices=TRANSFORMS, help="the coordinate to smooth in")
    add("--plot", metavar="FILE", help="write a picture: .png, .pdf or .svg")
    add("--corner", metavar="FILE", help="write a corner plot: .png, .pdf or .svg")
    add("--forest", metavar="FILE", help="write a forest plot: .png, .pdf or .svg")
    add("--table", metavar="FILE", help="write a table of limits: .tex or .md")
    add("--prob", type=float, default=0.9, help="the mass of the HDI and of the table's limits")
    add(
        "--quote", default="median", choices=("median", "mode"), help="with equal tails, or the HDI"
    )
    add("--style", default="errors", choices=("errors", "interval"), help="of --table's limits")
    add(
        "--reference",
        action="append",
        default=[],
        metavar="[NAME=]VALUE|LOW:HIGH",
        help="give the probability above a value or inside a range, and mark it in the plots",
    )
    add("--curves", metavar="FILE.csv", help="write each curve, with its Monte Carlo error")
    add("--json", action="store_true", help="print JSON in place of the table")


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
    output.check_destinations(
        [*pictures, arguments.curves, arguments.table], input_files(arguments.files)
    )
    for name in pictures:
        output.pyplot_for(name)
    if arguments.table and Path(arguments.table).suffix.lower() not in (".tex", ".md"):
        raise ValueError(f"{arguments.table} must end in .tex or .md")


def run(arguments: argparse.Namespace) -> None:
    """Fit the chosen variables, write the files that were asked for, and print the summary."""
    bandwidth = _bandwidth(arguments.bandwidth)
    _check_outputs(arguments)
    whole, members = as_scalars(read_run(arguments.files, arguments))
    names = wanted_names(arguments, members)
    chosen = replace(whole, draws={name: whole[name] for name in names})
    options = options_for(names, arguments, members)
    options |= {
        "bandwidth": bandwidth,
        "transform": arguments.transform,
        "kernel": arguments.kernel,
    }
    reference = references_for(names, arguments.reference, members)
    densities, findings = fit_all(chosen, options)

    if arguments.curves:
        output.write_csv(arguments.curves, ("name", "x", "density", "mcse"), _curve_rows(densities))
    for path, draw in (arguments.plot, plot.density), (arguments.forest, plot.forest):
        if path:
            axes = draw(densities, hdi=arguments.prob, reference=reference)
            output.write_figure(path, np.ravel(axes)[0].figure)
    if arguments.corner:
        # The fit's flags are announced below, so the plot's warnings are silenced.
        with warnings.catch_warnings(action="ignore", category=JaxKDEWarning):
            output.write_figure(
                arguments.corner, plot.corner(chosen, quote=arguments.quote, **options), dpi=200
            )
    table = summary(densities, prob=arguments.prob, quote=arguments.quote, reference=reference)
    if arguments.table:
        latex = Path(arguments.table).suffix.lower() == ".tex"
        text = (table.to_latex if latex else table.to_markdown)(style=arguments.style)
        with replacing(arguments.table) as draft:
            draft.write_text(text + "\n", "utf-8")
    from_draws = diagnostics_of(
        make_tasks(inputs_of(chosen, {}), {"independent": arguments.independent})
    )
    rows = [
        {"name": name, "chains": len(chosen[name]), "draws": sum(map(len, chosen[name]))}
        | row
        | from_draws.get(name, {})
        for name, row in zip(densities, table.rows, strict=True)
    ]
    shown = replace(table, rows=rows, _shows_bandwidth=bandwidth != "adaptive")
    print(output.rows_as_json(rows) if arguments.json else shown)
    sys.stdout.flush()
    announce(findings, strict=False, stacklevel=1)
