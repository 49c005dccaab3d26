"""jaxkde study: reproduce Table 1 of Kim, MacEachern and Jung (2016)."""

import argparse
from itertools import groupby

from jaxkde._base import GAUSSIAN, KERNELS
from jaxkde._cli import output
from jaxkde._tables import text_table
from jaxkde.study._table1 import reproduce

_LINES = {"h": "h", "h, paper": "paper_h", "ISE": "ise_x1000", "ISE, paper": "paper_ise_x1000"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--replicates", type=int, default=50)
    parser.add_argument("--draws", type=int, default=10_000, help="in each replicate")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kernel", default=GAUSSIAN, choices=tuple(KERNELS))
    parser.add_argument("--csv", metavar="FILE", help="also write the table here")


def run(arguments: argparse.Namespace) -> None:
    output.check_destinations([arguments.csv])
    records = reproduce(arguments.seed, arguments.draws, arguments.replicates, arguments.kernel)
    if arguments.csv:
        output.write_csv(arguments.csv, list(records[0]), (list(r.values()) for r in records))
    print(
        f"Means (standard errors) of {arguments.replicates} replicates of {arguments.draws:,} "
        f"draws, with the {arguments.kernel} kernel. The paper has 50 of 10,000, with the "
        "gaussian. ISE is times 1000."
    )
    for setting, group in groupby(records, lambda r: f"{r['target']}, {r['sampler']}"):
        cells = list(group)
        rows = [
            [label, *(f"{cell[key]:.3f} ({cell[key + '_se']:.3f})" for cell in cells)]
            for label, key in _LINES.items()
        ]
        header = ["", *(str(cell["selector"]) for cell in cells)]
        print(f"\n{setting}\n{text_table(rows, header)}")
