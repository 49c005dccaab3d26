"""The `jaxkde` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from typing import NoReturn

from jaxkde import __version__, study
from jaxkde._cli import demo, device
from jaxkde._joint.evidence import evidence
from jaxkde._report.compare import compare
from jaxkde._report.runs import printable

_COMMANDS = {
    "fit": fit,
    "compare": compare,
    "evidence": evidence,
    "demo": demo,
    "study": study,
    "device": device,
    "cache": cache,
}


class _Parser(argparse.ArgumentParser):
    """An argument parser that reports a mistake in one line, without the usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxkde", description="Density curves from MCMC draws.")
    parser.add_argument("--version", action="version", version=f"jaxkde {__version__}")
    commands = parser.add_subparsers(required=True, metavar="{" + ",".join(_COMMANDS) + "}")
    for name, command in _COMMANDS.items():
        summary = str(command.__doc__).partition(": ")[2]
        subparser = commands.add_parser(name, help=summary, description=summary)
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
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
