"""Binning one scalar's draws into histograms whose shape does not depend on the run's.

A `Probe` takes a small sample of the draws. From it a `Plan` chooses a `Coordinate` and lays a
`Grid` over that. One pass over all the draws then gives `Counts`, which become a `Histogram`. The
checks that compare a curve with its histogram, and that look for undeclared bounds, are here too.
"""

from jaxkde._histogram.binning import (
    COARSENING,
    Binning,
    Counts,
    bin_draws,
    binning_power,
    coarsened,
    deposit,
    locate,
    on_nodes,
)
from jaxkde._histogram.blocks import (
    BLOCKS,
    LEAST_WALKERS,
    STRETCHES,
    block_of,
    blocks_per_chain,
    chain_of_each_block,
    first_blocks,
    stretch_of,
)
from jaxkde._histogram.chains import Chains, in_support, in_value_order, is_finite, thinned, usable
from jaxkde._histogram.checks import fits_poorly, misses_detail
from jaxkde._histogram.coordinate import OUTWARD, Coordinate
from jaxkde._histogram.edges import Edges, undeclared_edges
from jaxkde._histogram.grid import CELLS, Grid
from jaxkde._histogram.histogram import (
    LEAST_ESS,
    Histogram,
    cell_widths,
    make_histogram,
    quantile_cells,
)
from jaxkde._histogram.layout import Reach
from jaxkde._histogram.plan import Plan, make_plan, plan_in
from jaxkde._histogram.poles import TRANSFORMS, Transform, choose_coordinate
from jaxkde._histogram.probe import (
    LEAST_TIMES,
    SAMPLE_SIZE,
    Probe,
    SortedProbe,
    Traces,
    pooled_probe,
    read_probe,
)
from jaxkde._histogram.sample import Sample
from jaxkde._histogram.sampled_rows import evenly_spread_rows, sample_rows

__all__ = [
    "BLOCKS",
    "CELLS",
    "COARSENING",
    "LEAST_ESS",
    "LEAST_TIMES",
    "LEAST_WALKERS",
    "OUTWARD",
    "SAMPLE_SIZE",
    "STRETCHES",
    "TRANSFORMS",
    "Binning",
    "Chains",
    "Coordinate",
    "Counts",
    "Edges",
    "Grid",
    "Histogram",
    "Plan",
    "Probe",
    "Reach",
    "Sample",
    "SortedProbe",
    "Traces",
    "Transform",
    "bin_draws",
    "binning_power",
    "block_of",
    "blocks_per_chain",
    "cell_widths",
    "chain_of_each_block",
    "choose_coordinate",
    "coarsened",
    "deposit",
    "evenly_spread_rows",
    "first_blocks",
    "fits_poorly",
    "in_support",
    "in_value_order",
    "is_finite",
    "locate",
    "make_histogram",
    "make_plan",
    "misses_detail",
    "on_nodes",
    "plan_in",
    "pooled_probe",
    "quantile_cells",
    "read_probe",
    "sample_rows",
    "stretch_of",
    "thinned",
    "undeclared_edges",
    "usable",
]
