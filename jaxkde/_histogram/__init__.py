"""One pass over a variable's draws, to histograms of a fixed shape."""

from jaxkde._histogram.binning import COARSENING, Binning, Counts, count_draws, deposit, on_nodes
from jaxkde._histogram.blocks import BLOCKS
from jaxkde._histogram.chains import Chains, in_support, in_value_order, thinned, usable
from jaxkde._histogram.checks import chains_disagree, fits_poorly
from jaxkde._histogram.coordinate import OUTWARD, Coordinate
from jaxkde._histogram.grid import CELLS, Grid
from jaxkde._histogram.histogram import LEAST_ESS, Histogram, make_histogram, quantile_cells
from jaxkde._histogram.layout import Reach
from jaxkde._histogram.long_run import long_run_variance, neighbours_window, slow_waves
from jaxkde._histogram.plan import Plan, make_plan, plan_in
from jaxkde._histogram.poles import TRANSFORMS, Transform, choose_coordinate
from jaxkde._histogram.probe import Probe, pooled_probe, take_probe
from jaxkde._histogram.rows import FOLDS, SAMPLED_ROWS, TIME_BLOCKS, Rows, flat_rows
from jaxkde._histogram.tally import Bins, Tally, blocks_for, halved, merged

__all__ = [
    "BLOCKS",
    "CELLS",
    "COARSENING",
    "FOLDS",
    "LEAST_ESS",
    "OUTWARD",
    "SAMPLED_ROWS",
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
    "chains_disagree",
    "choose_coordinate",
    "count_draws",
    "deposit",
    "fits_poorly",
    "flat_rows",
    "halved",
    "in_support",
    "in_value_order",
    "long_run_variance",
    "make_histogram",
    "make_plan",
    "merged",
    "neighbours_window",
    "on_nodes",
    "plan_in",
    "pooled_probe",
    "quantile_cells",
    "slow_waves",
    "take_probe",
    "thinned",
    "usable",
]
