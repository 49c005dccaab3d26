"""jaxkde compare: test whether two runs agree; the exit status is 0 if they do, and 3 if not."""

import argparse
import sys
import warnings
from dataclasses import replace

import numpy as np

from jaxkde import plot
from jaxkde._base import JaxKDEWarning
from jaxkde._cli import output
from jaxkde._cli.draws import add_reading_arguments, as_scalars, options_for, read_run, wanted_names
from jaxkde._comparison import compare_all, paired_names, recounted
from jaxkde._fitting import announce
from jaxkde._inputs import Run, input_files
from jaxkde._tables import comparison_table, named_comparisons

_NO_AGREEMENT = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="the files of one run, or its root")
    add("--with", dest="others", nargs="+", required=True, metavar="FILE", help="the other run's")
    add_reading_arguments(parser)
    add("--plot", metavar="FILE", help="write a picture: .png, .pdf or .svg")
    add("--json", action="store_true", help="print JSON in place of the table")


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


def run(arguments: argparse.Namespace) -> int:
    """Compare the two runs, print the table, and return the exit status."""
    inputs = [*input_files(arguments.files), *input_files(arguments.others)]
    output.check_destinations([arguments.plot], inputs)
    if arguments.plot:
        output.pyplot_for(arguments.plot)
    one, other = (read_run(files, arguments) for files in (arguments.files, arguments.others))
    (first, in_first), (second, in_second) = map(as_scalars, (one, _counted_like(other, one)))
    renamed = paired_names(second, first)
    second = replace(second, draws={renamed.get(name, name): x for name, x in second.items()})
    in_second = {
        renamed.get(name, name): [renamed.get(label, label) for label in labels]
        for name, labels in in_second.items()
    }
    members = {
        name: list(dict.fromkeys(in_first.get(name, []) + in_second.get(name, [])))
        for name in in_first | in_second
    }
    names = wanted_names(arguments, members)
    options = options_for(names, arguments, members)
    result, findings, notes = compare_all((first, second), names, options)
    table = comparison_table(named_comparisons(result), None)

    if arguments.plot:
        # The same flags are announced below, so the plot's warnings are silenced.
        with warnings.catch_warnings(action="ignore", category=JaxKDEWarning):
            axes = plot.compare(first, second, names, **options)
        output.write_figure(arguments.plot, np.ravel(axes)[0].figure)
    print(output.rows_as_json(table.rows) if arguments.json else table)
    sys.stdout.flush()
    announce(findings, strict=False, stacklevel=1, notes=notes if arguments.json else ())
    return 0 if table.verdict == "agree" else _NO_AGREEMENT
