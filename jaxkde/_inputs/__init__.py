"""Turning any input, from an array to a file, into checked draws and their options."""

from jaxkde._inputs.containers.frames import without_dollars
from jaxkde._inputs.containers.kinds import is_a
from jaxkde._inputs.containers.numpyro_runs import from_mcmc, is_reparameterised_angle
from jaxkde._inputs.containers.samplers import is_chain_state
from jaxkde._inputs.derived import DerivedOption, with_derived
from jaxkde._inputs.draws import (
    ArrayDraws,
    ChainAxis,
    Default,
    Draws,
    Weights,
    arrange,
    is_leaf,
    real_array,
)
from jaxkde._inputs.files import read
from jaxkde._inputs.files.binary import SAVED_MARK, array_bytes
from jaxkde._inputs.files.paths import input_files
from jaxkde._inputs.files.source import oversized
from jaxkde._inputs.names import MOST_NAMES, Variables, chosen_names, listed, scalar_names
from jaxkde._inputs.options import (
    checked_interval,
    checked_positive,
    checked_support,
    checked_thin,
    method_name,
    per_variable,
)
from jaxkde._inputs.origin import (
    as_pair,
    host_origin,
    less_origin,
    origin_total,
    plus_origin,
    split_digits,
    working_dtype,
)
from jaxkde._inputs.relations import bounds_under, determined_scalars, fixed_under
from jaxkde._inputs.run import (
    HAND_WRITTEN_PRIOR,
    UNNAMED,
    ByChain,
    Coords,
    Interval,
    Run,
    StarredNames,
    element_names,
    elements_called,
    named_leaves,
    path_name,
    unstarred,
)
from jaxkde._inputs.variables import Inputs, Supports, Variable, gather_inputs
from jaxkde._inputs.weights import Weighting, arrange_weights, in_likelihood_order, laid_out

__all__ = [
    "HAND_WRITTEN_PRIOR",
    "MOST_NAMES",
    "SAVED_MARK",
    "UNNAMED",
    "ArrayDraws",
    "ByChain",
    "ChainAxis",
    "Coords",
    "Default",
    "DerivedOption",
    "Draws",
    "Inputs",
    "Interval",
    "Run",
    "StarredNames",
    "Supports",
    "Variable",
    "Variables",
    "Weighting",
    "Weights",
    "arrange",
    "arrange_weights",
    "array_bytes",
    "as_pair",
    "bounds_under",
    "checked_interval",
    "checked_positive",
    "checked_support",
    "checked_thin",
    "chosen_names",
    "determined_scalars",
    "element_names",
    "elements_called",
    "fixed_under",
    "from_mcmc",
    "gather_inputs",
    "host_origin",
    "in_likelihood_order",
    "input_files",
    "is_a",
    "is_chain_state",
    "is_leaf",
    "is_reparameterised_angle",
    "laid_out",
    "less_origin",
    "listed",
    "method_name",
    "named_leaves",
    "origin_total",
    "oversized",
    "path_name",
    "per_variable",
    "plus_origin",
    "read",
    "real_array",
    "scalar_names",
    "split_digits",
    "unstarred",
    "with_derived",
    "without_dollars",
    "working_dtype",
]
