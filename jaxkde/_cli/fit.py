"""jaxkde fit: estimate the density of each variable in a sampler's output."""

import argparse
import json
import math
import re
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxkde import plot
from jaxkde._base import Foreign, JaxKDEWarning, replacing
from jaxkde._cli import output
from jaxkde._density import BANDWIDTH_NAMES, bandwidth_option
from jaxkde._fitting import DensityOptions, announce, fit_all
from jaxkde._histogram import TRANSFORMS
from jaxkde._inputs import Interval, Run, element_names, input_files, read, unstarred
from jaxkde._output import Row, summary
from jaxkde._results import Density


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="the files of one run, or its root; - is standard input",
    )
    add("--var", nargs="+", action="extend", metavar="NAME", help="such as theta or 'theta[1]'")
    methods = ", ".join(BANDWIDTH_NAMES)
    add("--bandwidth", default="adaptive", metavar="METHOD", help=f"{methods}, or a number")
    add("--burn-in", type=float, metavar="N|FRACTION", help="rows to drop from each chain")
    limits: dict[str, Foreign] = {"action": "append", "default": [], "metavar": "NAME=LOW:HIGH"}
    add("--bounds", **limits, help="an empty end is open, as in tau=0:; or auto, to find them")
    add("--transform", default="auto", choices=TRANSFORMS, help="the coordinate to smooth in")
    add("--period", **limits, help="for an angle")
    add("--weights", metavar="NAME", help="the column that holds the rows' weights")
    add("--log-weights", metavar="NAME", help="the column that holds their logarithms")
    add("--independent", action="store_true", help="row order carries no dependence")
    add("--plot", metavar="FILE", help="write a picture: .png, .pdf or .svg")
    add("--corner", metavar="FILE", help="write a corner plot: .png, .pdf or .svg")
    add("--table", metavar="FILE", help="write a table of limits: .tex or .md")
    add("--prob", type=float, default=0.9, help="the mass of the HDI and of the table's limits")
    add("--curves", metavar="FILE.csv", help="write each curve, with its Monte Carlo error")
    add("--json", action="store_true", help="print JSON in place of the table")


def _scalars(run: Run) -> tuple[Run, dict[str, list[str]]]:
    """A variable for each element, and the elements that each name stands for."""
    draws, members = {}, {}
    for name, chains in run.items():
        shape = chains[0].shape[1:]
        members[name] = element_names(name, shape, run.coords.get(name))
        for label, index in zip(members[name], np.ndindex(shape), strict=True):
            if label in draws:
                raise ValueError(f"two variables are named {label}")
            column = (..., *index)
            draws[label] = (
                [c[column] for c in chains] if isinstance(chains, list) else chains[column]
            )
    return replace(run, draws=draws, coords={}), members


def _matching(wanted: str, members: dict[str, list[str]], option: str) -> list[str]:
    def plain(label: str) -> str:  # theta[1, 2] and Stan's theta.1.2 are the same
        return re.sub(r"[\[,]\s*", ".", label).removesuffix("]")

    wanted = unstarred(wanted, members)
    if wanted in members:
        return members[wanted]
    labels = [label for group in members.values() for label in group]
    found = [label for label in labels if plain(label) == plain(wanted)]
    found = found or [label for label in labels if label.startswith(f"{wanted}[")]
    if not found:
        known = ", ".join(list(members)[:20]) + (", ..." if len(members) > 20 else "")
        raise ValueError(f"{option} names {wanted!r}, but the variables are: {known}")
    return found


def _intervals(given: list[str], members: dict[str, list[str]], option: str) -> dict[str, Interval]:
    intervals: dict[str, Interval] = {}
    for text in given:
        if text == "auto" and option == "--bounds":
            continue
        name, _, ends = text.rpartition("=")
        try:
            low, high = (
                None if e.lower() in ("", "n", "none") else float(e) for e in ends.split(":")
            )
        except ValueError:
            raise ValueError(f"{option} must be NAME=LOW:HIGH, not {text!r}") from None
        intervals |= dict.fromkeys(_matching(name, members, option), (low, high))
    return intervals


def _bandwidth(text: str) -> str | float:
    bandwidth = float(text) if re.fullmatch(r"[+-]?[\d.]+([eE][+-]?\d+)?", text) else text
    bandwidth_option(bandwidth)  # a mistake is told before any file is read
    return bandwidth


def _curve_rows(densities: dict[str, Density]) -> Iterator[tuple[object, ...]]:
    for name, density in densities.items():
        if density.h > 0:
            columns = (density.grid, density.values, density.mcse(density.grid))
            yield from ((name, *row) for row in zip(*map(np.asarray, columns), strict=True))


def _json(rows: list[Row]) -> str:
    def strict(value: object) -> object:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(
        [{key: strict(value) for key, value in row.items()} for row in rows], indent=2
    )


def _check_outputs(arguments: argparse.Namespace) -> None:
    pictures = [name for name in (arguments.plot, arguments.corner) if name]
    output.check_destinations(
        [*pictures, arguments.curves, arguments.table], input_files(arguments.files)
    )
    for name in pictures:
        output.pyplot_for(name)
    if arguments.table and Path(arguments.table).suffix.lower() not in (".tex", ".md"):
        raise ValueError(f"{arguments.table} must end in .tex or .md")


def run(arguments: argparse.Namespace) -> None:
    bandwidth = _bandwidth(arguments.bandwidth)
    _check_outputs(arguments)
    whole = read(arguments.files, weights=arguments.weights, log_weights=arguments.log_weights)
    whole, members = _scalars(whole.burn_in(arguments.burn_in) if arguments.burn_in else whole)
    names = [x for name in arguments.var or members for x in _matching(name, members, "--var")]
    chosen = replace(whole, draws={name: whole[name] for name in names})
    bounds, period = (
        {name: ends for name, ends in _intervals(given, members, option).items() if name in chosen}
        for option, given in (("--bounds", arguments.bounds), ("--period", arguments.period))
    )
    options: DensityOptions = {
        "bandwidth": bandwidth,
        "transform": arguments.transform,
        "independent": arguments.independent,
        "bounds": dict.fromkeys(chosen if "auto" in arguments.bounds else (), "auto") | bounds,
        "period": period,
    }
    densities, findings = fit_all(chosen, options)

    if arguments.curves:
        output.write_csv(arguments.curves, ("name", "x", "density", "mcse"), _curve_rows(densities))
    if arguments.plot:
        output.write_figure(arguments.plot, np.ravel(plot.density(densities))[0].figure)
    if arguments.corner:
        with warnings.catch_warnings(action="ignore", category=JaxKDEWarning):  # told below
            output.write_figure(arguments.corner, plot.corner(chosen, **options), dpi=200)
    table = summary(densities, prob=arguments.prob)
    if arguments.table:
        latex = Path(arguments.table).suffix.lower() == ".tex"
        with replacing(arguments.table) as draft:
            draft.write_text((table.to_latex() if latex else table.to_markdown()) + "\n", "utf-8")
    rows = [
        {"name": name, "chains": len(chosen[name]), "draws": sum(map(len, chosen[name]))} | row
        for name, row in zip(densities, table.rows, strict=True)
    ]
    print(_json(rows) if arguments.json else replace(table, rows=rows))
    sys.stdout.flush()
    announce(findings, strict=False, stacklevel=1)
