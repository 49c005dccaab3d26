"""The `jaxkde` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from jaxkde import __version__
from jaxkde._cli.analysis import (
    add_compare_arguments,
    add_evidence_arguments,
    add_fit_arguments,
    run_compare,
    run_evidence,
    run_fit,
)
from jaxkde._cli.demo import (
    add_cache_arguments,
    add_demo_arguments,
    add_study_arguments,
    run_cache,
    run_demo,
    run_study,
)
from jaxkde._cli.device import add_device_arguments, run_device
from jaxkde._core.status import printable

# Each command's description, the function that adds its arguments, and the one that runs it.
_COMMANDS = {
    "fit": (
        "estimate the density of each variable in a sampler's output.",
        add_fit_arguments,
        run_fit,
    ),
    "compare": (
        "test whether two runs agree; the exit status is 0 if they do, and 3 if not.",
        add_compare_arguments,
        run_compare,
    ),
    "evidence": (
        "estimate log Z from chain files that hold the log density, and rank models.",
        add_evidence_arguments,
        run_evidence,
    ),
    "demo": (
        "compare standard and modified bandwidths on a Metropolis chain.",
        add_demo_arguments,
        run_demo,
    ),
    "study": (
        "reproduce Table 1 of Kim, MacEachern and Jung (2016).",
        add_study_arguments,
        run_study,
    ),
    "device": (
        "check this machine's GPU or TPU against its CPU, and time both.",
        add_device_arguments,
        run_device,
    ),
    "cache": (
        "show the folder of compiled programs and its size, or empty it.",
        add_cache_arguments,
        run_cache,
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
    for name, (summary, add_arguments, run) in _COMMANDS.items():
        subparser = commands.add_parser(name, help=summary, description=summary)
        add_arguments(subparser)
        subparser.set_defaults(run=run)
    return parser


def _note(message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning as plain notes on standard error, in place of `warnings.showwarning`."""
    for line in str(message).splitlines():
        print(f"note: {printable(line)}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. An expected error is printed as one line."""
    arguments = _parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    status = 0
    try:
        with warnings.catch_warnings(action="always", category=UserWarning):
            warnings.showwarning = _note
            status = arguments.run(arguments) or 0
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
