"""`plot.compare`: two runs' curves in one panel, under the verdict on each variable."""

import re
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from typing import Unpack

import numpy as np

from jaxkde._base import Foreign, JaxKDEWarning
from jaxkde._comparison import compare_all, side_by_side
from jaxkde._fitting import DensityOptions, announce
from jaxkde._inputs import Variables
from jaxkde._tables import Row, comparison_table, named_comparisons, printable
from jaxkde.plot._curves import density
from jaxkde.plot._style import ink


def _caption(row: Row) -> str:
    if row["verdict"] == "unsure":
        return textwrap.fill("cannot be judged: " + ", ".join(row["status"]), 40)
    if row["verdict"] == "differ":
        return f"differ: overlap {row['overlap']:.2f} ± {row['overlap_mcse']:.2f}"
    return f"agree, to a shift of {row['unseen_shift']:.2g} sd"


def compare(
    a: Foreign,
    b: Foreign,
    variables: Variables = None,
    *,
    ax: Foreign = None,
    names: Sequence[str] | None = None,
    labels: Mapping[str, Foreign] | None = None,
    band: float | None = 0.9,
    scale: str | Mapping[str, str] = "auto",
    max_panels: int = 12,
    **options: Unpack[DensityOptions],
) -> Foreign:
    """Plot two runs' curves and bands together, with the variables that differ most first.

    Each panel has its verdict and, where the runs agree, the shift that could have gone unseen.

    Args:
        a: draws, as in `jaxkde.compare`.
        b: the other run's.
        variables: as in `jaxkde.compare`.
        ax: an axes, or one for each panel.
        names: a name for each run.
        labels: as in `plot.corner`, by name.
        band: as in `plot.density`.
        scale: as in `plot.density`.
        max_panels: the variables that differ least are left out, and the figure says so.
        **options: those of `kde`.

    Returns:
        The axes for one variable, and a flat array of axes for several.

    >>> a, b = np.random.default_rng(0).normal(size=(2, 4, 1000))
    >>> jaxkde.plot.compare(a, b + 1).get_title("left")[:6]
    'differ'
    """
    a, b = side_by_side((a, b), options)
    result, findings, notes = compare_all((a, b), variables, options)
    announce(findings, bool(options.get("strict")), stacklevel=2, notes=notes)
    table = comparison_table(named_comparisons(result), None)
    rows = table.rows[:max_panels]
    with warnings.catch_warnings(action="ignore", category=JaxKDEWarning):  # the panels show them
        axes = density(
            a,
            b,
            ax=ax,
            band=band,
            hdi=None,
            scale=scale,
            max_panels=max_panels,
            variables=[row["name"] for row in rows],
            names=names,
            labels=labels,
            **options,
        )
    for panel, row in zip(np.ravel(axes), rows, strict=True):
        own = [
            flag
            for flag in re.findall(r"\w+", panel.get_title("right"))
            if flag not in row["status"]
        ]
        panel.set_title("", loc="right")
        panel.set_title(
            "\n".join([*textwrap.wrap(", ".join(own), 40), _caption(row)]),
            loc="left",
            fontsize="small",
            color=ink(0.87) if row["verdict"] == "agree" else "tab:red",
        )
    if len(rows) < len(table.rows):
        notes = [f"The {len(rows)} of {len(table.rows)} variables that differ most.", *notes]
    if notes and ax is None:
        figure = np.ravel(axes)[0].figure
        notes = [*notes, figure.get_supxlabel()]
        figure.supxlabel(
            printable(" ".join(notes)), fontsize="small", parse_math=False, usetex=False, wrap=True
        )
    return axes
