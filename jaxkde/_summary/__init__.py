"""One pass over a variable's draws, to histograms of a fixed shape."""

from jaxkde._summary.binning import COARSENING, Binning, Counts, count_draws, deposit, on_nodes
from jaxkde._summary.blocks import BLOCKS
from jaxkde._summary.chains import Chains, in_support, in_value_order, thinned, usable
from jaxkde._summary.choice import TRANSFORMS, Transform, choose_coordinate
from jaxkde._summary.coordinate import OUTWARD, Coordinate
from jaxkde._summary.grid import CELLS, Grid
from jaxkde._summary.layout import Reach
from jaxkde._summary.plan import Plan, make_plan, plan_in
from jaxkde._summary.probe import Probe, take_probe
from jaxkde._summary.summary import LEAST_ESS, Summary, quantile_cells, summarise
from jaxkde._summary.tally import Bins, Tally, blocks_for, halved, merged

__all__ = [
    "BLOCKS",
    "CELLS",
    "COARSENING",
    "LEAST_ESS",
    "OUTWARD",
    "TRANSFORMS",
    "Binning",
    "Bins",
    "Chains",
    "Coordinate",
    "Counts",
    "Grid",
    "Plan",
    "Probe",
    "Reach",
    "Summary",
    "Tally",
    "Transform",
    "blocks_for",
    "choose_coordinate",
    "count_draws",
    "deposit",
    "halved",
    "in_support",
    "in_value_order",
    "make_plan",
    "merged",
    "on_nodes",
    "plan_in",
    "quantile_cells",
    "summarise",
    "take_probe",
    "thinned",
    "usable",
]
