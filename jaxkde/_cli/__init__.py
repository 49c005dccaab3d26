"""The `jaxkde` command: its arguments, and how it reports mistakes."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, NoReturn

from jaxkde import __version__

if TYPE_CHECKING:
    from jaxkde._core.types import Foreign


def _masses(text: str) -> list[float]:
    return list(map(float, text.split(",")))


def _add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--var",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="such as theta, 'theta[1]', 'b_*' or '~z'",
    )
    add("--burn-in", type=float, metavar="N|FRACTION", help="rows to drop from each chain")
    limits: dict[str, Foreign] = {"action": "append", "default": [], "metavar": "NAME=LOW:HIGH"}
    add("--bounds", **limits, help="an empty end is open, as in tau=0:; or auto, to find them")
    add("--period", **limits, help="for an angle")
    add("--weights", metavar="NAME", help="the column that holds the rows' weights")
    add("--log-weights", metavar="NAME", help="the column that holds their logarithms")
    add("--independent", action="store_true", help="row order carries no dependence")


def _add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="the files of one run, or its root; - is standard input",
    )
    _add_reading_arguments(parser)
    add("--bandwidth", default="adaptive", metavar="METHOD", help="such as auto, msjse or a number")
    add("--kernel", default="gaussian", help="such as biweight, for a selector or a number")
    add("--transform", default="auto", help="the coordinate to smooth in: linear, log or logit")
    add("--plot", metavar="FILE", help="write a picture: .png, .pdf or .svg")
    add("--corner", metavar="FILE", help="write a corner plot: .png, .pdf or .svg")
    add("--forest", metavar="FILE", help="write a forest plot: .png, .pdf or .svg")
    add("--table", metavar="FILE", help="write a table of limits: .tex or .md")
    add("--prob", type=_masses, default=0.9, help="the mass of the intervals, or several, as .5,.9")
    add("--diagnostics", action="store_true", help="add the errors, ESS and R-hat to --table")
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


def _add_compare_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="the files of one run, or its root")
    add("--with", dest="others", nargs="+", required=True, metavar="FILE", help="the other run's")
    _add_reading_arguments(parser)
    add("--plot", metavar="FILE", help="write a picture: .png, .pdf or .svg")
    add("--json", action="store_true", help="print JSON in place of the table")


def _add_evidence_arguments(parser: argparse.ArgumentParser) -> None:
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
    _add_reading_arguments(parser)
    add("--json", action="store_true", help="print JSON in place of the table")


def _add_demo_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plot", metavar="FILE", default="jaxkde-demo.png")
    parser.add_argument("--seed", type=int, default=0)


def _add_study_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--replicates", type=int, default=50)
    parser.add_argument("--draws", type=int, default=10_000, help="in each replicate")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kernel", default="gaussian", help="such as biweight")
    parser.add_argument("--csv", metavar="FILE", help="also write the table here")


def _add_cache_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--clear", action="store_true", help="remove the compiled programs")


def _add_device_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("jobs", nargs="*", metavar="JOB", help="such as selectors; by default, all")
    parser.add_argument("--quick", action="store_true", help="run only the job named 'selectors'")


# Each command's description, the function that adds its arguments, and the module that runs it.
_COMMANDS = {
    "fit": (
        "estimate the density of each variable in a sampler's output.",
        _add_fit_arguments,
        "analysis",
    ),
    "compare": (
        "test whether two runs agree; the exit status is 0 if they do, and 3 if not.",
        _add_compare_arguments,
        "analysis",
    ),
    "evidence": (
        "estimate log Z from chain files that hold the log density, and rank models.",
        _add_evidence_arguments,
        "analysis",
    ),
    "demo": (
        "compare standard and modified bandwidths on a Metropolis chain.",
        _add_demo_arguments,
        "demo",
    ),
    "study": (
        "reproduce Table 1 of Kim, MacEachern and Jung (2016).",
        _add_study_arguments,
        "demo",
    ),
    "device": (
        "check this machine's GPU or TPU against its CPU, and time both.",
        _add_device_arguments,
        "device",
    ),
    "cache": (
        "show the folder of compiled programs and its size, or empty it.",
        _add_cache_arguments,
        "demo",
    ),
}


class _Parser(argparse.ArgumentParser):
    """An argument parser that reports a mistake in one line, without the usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxkde", description="Density curves from MCMC draws.")
    parser.add_argument("--version", action="version", version=f"jaxkde {__version__}")
    commands = parser.add_subparsers(required=True, metavar="{" + ",".join(_COMMANDS) + "}")
    for name, (summary, add_arguments, module) in _COMMANDS.items():
        subparser = commands.add_parser(name, help=summary, description=summary)
        add_arguments(subparser)
        subparser.set_defaults(command=name, module=module)
    return parser


def _note(message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning as plain notes on standard error, in place of `warnings.showwarning`."""
    from jaxkde._core.status import printable

    for line in str(message).splitlines():
        print(f"note: {printable(line)}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. An expected error is printed as one line."""
    arguments = _parser().parse_args(argv)
    # JAX is imported only now, so that help and mistakes come at once.
    from jaxkde._core.status import printable

    run = getattr(import_module(f"jaxkde._cli.{arguments.module}"), f"run_{arguments.command}")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    status = 0
    try:
        with warnings.catch_warnings(action="always", category=UserWarning):
            warnings.showwarning = _note
            status = run(arguments) or 0
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130
    except (ValueError, TypeError, ImportError, OSError, MemoryError) as error:
        cause = str(error)
        if isinstance(error, OSError) and error.filename:
            cause = f"{error.filename}: {error.strerror}"
        print(f"jaxkde: {printable(cause or type(error).__name__)}", file=sys.stderr)
        return 1
    return status
