"""One pass over a variable's draws, to histograms of a fixed shape."""

from jaxkde._histogram.binning import (
    COARSENING,
    Binning,
    Counts,
    count_draws,
    deposit,
    locate,
    on_nodes,
)
from jaxkde._histogram.blocks import BLOCKS
from jaxkde._histogram.chains import Chains, in_support, in_value_order, thinned, usable
from jaxkde._histogram.checks import fits_poorly, misses_detail
from jaxkde._histogram.coordinate import OUTWARD, Coordinate
from jaxkde._histogram.grid import CELLS, Grid
from jaxkde._histogram.histogram import Histogram, cell_widths, make_histogram, quantile_cells
from jaxkde._histogram.layout import Reach
from jaxkde._histogram.long_run import (
    BATCHES,
    long_run_variance,
    mean_and_variance,
    neighbours_window,
    slow_waves,
    time_blocks,
)
from jaxkde._histogram.mixing import LEAST_ESS
from jaxkde._histogram.plan import Plan, make_plan, plan_in
from jaxkde._histogram.poles import TRANSFORMS, Transform, choose_coordinate
from jaxkde._histogram.population import STRETCHES
from jaxkde._histogram.probe import Probe, pooled_probe, take_probe
from jaxkde._histogram.repeats import fine_inflation
from jaxkde._histogram.rows import FOLDS, SAMPLED_ROWS, TIME_BLOCKS, Rows, flat_rows
from jaxkde._histogram.tally import Bins, Tally, blocks_for, doublings_for, halved, merged

__all__ = [
    "BATCHES",
    "BLOCKS",
    "CELLS",
    "COARSENING",
    "FOLDS",
    "LEAST_ESS",
    "OUTWARD",
    "SAMPLED_ROWS",
    "STRETCHES",
    "TIME_BLOCKS",
    "TRANSFORMS",
    "Binning",
    "Bins",
    "Chains",
    "Coordinate",
    "Counts",
    "Grid",
    "Histogram",
    "Plan",
    "Probe",
    "Reach",
    "Rows",
    "Tally",
    "Transform",
    "blocks_for",
    "cell_widths",
    "choose_coordinate",
    "count_draws",
    "deposit",
    "doublings_for",
    "fine_inflation",
    "fits_poorly",
    "flat_rows",
    "halved",
    "in_support",
    "in_value_order",
    "locate",
    "long_run_variance",
    "make_histogram",
    "make_plan",
    "mean_and_variance",
    "merged",
    "misses_detail",
    "neighbours_window",
    "on_nodes",
    "plan_in",
    "pooled_probe",
    "quantile_cells",
    "slow_waves",
    "take_probe",
    "thinned",
    "time_blocks",
    "usable",
]
