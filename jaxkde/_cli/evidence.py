"""jaxkde evidence: estimate log Z from chain files that hold the log density, and rank models."""

import argparse
import warnings
from collections.abc import Sequence

from jaxkde._api import evidence
from jaxkde._base import JaxKDEWarning
from jaxkde._cli import output
from jaxkde._cli.draws import (
    Members,
    add_reading_arguments,
    as_scalars,
    options_for,
    read_run,
    wanted_names,
)
from jaxkde._evidence import Evidence
from jaxkde._inputs import Run
from jaxkde._tables import evidence_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="the files of one run, or its root")
    add(
        "--with",
        dest="others",
        nargs="+",
        action="append",
        default=[],
        metavar="FILE",
        help="those of another model's run; repeat it for more",
    )
    add_reading_arguments(parser)
    add("--json", action="store_true", help="print JSON in place of the table")


def _titles(groups: Sequence[Sequence[str]]) -> list[str]:
    """Name each model by its first file. The same run may not be given twice."""
    titles = [files[0] for files in groups]
    if len(set(titles)) < len(titles):
        raise ValueError("two models begin with the same file; give each run once")
    return titles


def _evidence_of(title: str, run: Run, arguments: argparse.Namespace, members: Members) -> Evidence:
    """One run's evidence. Its errors and warnings are given its title."""
    if run.logdensity is None:
        raise ValueError(
            f"{title} holds no log of prior times likelihood in the draws' own units, as an "
            "untempered Markov chain of Cobaya, CosmoMC, MontePython, CosmoSIS or emcee does, or a "
            "table of Turing's with logjoint; pass the model to jaxkde.evidence"
        )
    names = [name for name in wanted_names(arguments, members) if name in run]
    # Only a name that is given in full makes a parameter of a column that the file calls derived.
    names = [n for n in names if n not in run.deterministic or n in (arguments.var or ())]
    if not names:
        raise ValueError(f"{title} has no parameters among the chosen columns")
    with warnings.catch_warnings(record=True, action="always", category=JaxKDEWarning) as caught:
        try:
            found = evidence(run, variables=names, **options_for(names, arguments, members))
        except ValueError as error:
            raise ValueError(f"{title}: {error}") from None
    for warning in caught:
        warnings.warn(f"{title}: {warning.message}", warning.category, stacklevel=1)
    return found


def run(arguments: argparse.Namespace) -> None:
    """Print each model's log Z, with its log Bayes factor against the best."""
    groups = [arguments.files, *arguments.others]
    titles = _titles(groups)
    runs, own_members = zip(
        *(as_scalars(read_run(files, arguments)) for files in groups), strict=True
    )
    # An option may name a variable that only some of the models have.
    members: Members = {}
    for own in own_members:
        for name, labels in own.items():
            members[name] = list(dict.fromkeys(members.get(name, []) + labels))

    named = zip(titles, runs, strict=True)
    table = evidence_table([(t, _evidence_of(t, each, arguments, members)) for t, each in named])
    print(output.rows_as_json(table.rows) if arguments.json else table)
