"""Converting tables of draws to a `Run`: columns, data frames, and bilby's results."""

import ast
import itertools
import numbers
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from operator import itemgetter
from types import ModuleType

import numpy as np

from jaxkde._core.system import require
from jaxkde._core.types import Foreign
from jaxkde._inputs.names import label_text
from jaxkde._inputs.run import (
    ByChain,
    Run,
    bounds_and_periods,
    stack_chains,
    without_crossed_bounds,
)
from jaxkde._inputs.samplers import WHAT_WE_TAKE, is_a
from jaxkde._inputs.weights import Weighting, weighted_by

CHAIN = ("chain", ".chain", "chain__")
# In order of preference: `.draw` counts through all the chains, and `.iteration` within each.
DRAW = (".iteration", "iteration", "iter__", "draw", ".draw", "draw__")

# What tidybayes, ggmcmc and pandas call the two columns of a long table.
_LONG_NAMES, _LONG_VALUES = (".variable", "variable", "parameter"), (".value", "value")

Columns = list[tuple[str, np.ndarray]]


def _labels(name: str, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f" and np.isnan(values).any():
        raise ValueError(f"the {name} column is empty in row {np.isnan(values).argmax() + 1}")
    return values if values.dtype.kind in "biuf" else values.astype(str)


def chain_rows(columns: dict[str, np.ndarray], count: int) -> list[np.ndarray] | None:
    """Return the row numbers of each chain in time order, from the columns that index the rows.

    The result is None if no column does, and then all `count` rows are one chain as they stand.
    """
    chain = next((_labels(name, columns[name]) for name in CHAIN if name in columns), None)
    draw = next((_labels(name, columns[name]) for name in DRAW if name in columns), None)
    if draw is not None and draw.dtype.kind not in "iuf":
        draw = None
    if chain is None and draw is None:
        return None
    if chain is None:
        assert draw is not None
        if len(np.unique(draw)) == count:
            return [np.argsort(draw)]
        chain = np.cumsum(np.r_[False, draw[1:] < draw[:-1]])  # the count restarts with each chain
    _, label = np.unique(chain, return_inverse=True)
    order = np.lexsort((np.arange(count) if draw is None else draw, label))
    if draw is not None:
        twice = (np.diff(label[order]) == 0) & (np.diff(draw[order]) == 0)
        if twice.any():
            raise ValueError(
                f"draw {draw[order][twice.argmax()]:g} appears twice in one chain; "
                "a table needs one row for each draw, or in long form the same rows for each"
            )
    return np.split(order, np.flatnonzero(np.diff(label[order])) + 1)


def _is_index(name: str, values: np.ndarray) -> bool:
    """Whether a column numbers chains or draws.

    A column of mostly distinct fractions is a variable, even if it is called `chain` or `draw`.
    """
    if name.lower() in ("chain", "draw", "iteration") and values.dtype.kind == "f":
        return not (np.nan_to_num(values) % 1).any() or 2 * len(np.unique(values)) <= len(values)
    return name.lower() in CHAIN + DRAW


def _is_missing(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "biuf":
        return np.isnan(values)
    return np.isin(values.astype(str), ("nan", "None", "NA", "<NA>", ""))


def _codes(*columns: np.ndarray) -> np.ndarray:
    """Number the distinct rows of some columns, in the order in which they first appear."""
    codes = np.zeros(len(columns[0]), int)
    for values in columns:
        own = np.unique(
            values.astype(str) if values.dtype == object else values, return_inverse=True
        )[1]
        _, first, codes = np.unique(
            codes * (own.max() + 1) + own, return_index=True, return_inverse=True
        )
    return np.argsort(np.argsort(first))[codes]


def _keys(
    columns: Mapping[str, np.ndarray], rows: np.ndarray, names_rows: str | None
) -> dict[str, np.ndarray]:
    """The columns that tell a draw's rows apart, which have the same labels in every draw.

    A variable of ranks has that too. So those that keep their order from draw to draw come first.
    """
    candidates = []
    for name, values in columns.items():
        codes = _codes(values)[rows]
        if (np.sort(codes) == np.sort(codes[0])).all():
            order = name != names_rows, (codes != codes[0]).any(), values.dtype.kind == "f"
            candidates.append((order, name))
    kept: dict[str, np.ndarray] = {}
    count = 1
    for _, name in sorted(candidates, key=itemgetter(0)):
        cells = _codes(*kept.values(), columns[name]).max() + 1
        if count < cells <= rows.shape[1] or name == names_rows:
            kept[name], count = columns[name], cells
    return {name: values for name, values in columns.items() if name in kept}


def _widened(
    index: Mapping[str, np.ndarray], rest: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, Columns] | None:
    """Spread a long table, which has a row for each draw of each element, into a column for each.

    Returns:
        One row of each draw, and the new columns; or None if the table is not long.
    """
    names_rows = next(
        (n for n in rest if n.lower() in _LONG_NAMES and rest[n].dtype.kind in "OUS"), None
    )
    has_chains = index.keys() & {*CHAIN, ".draw"} or names_rows
    if not (has_chains and index.keys() & set(DRAW)):
        return None
    draw = _codes(*index.values())
    if ((sizes := np.bincount(draw)).max() == 1 and not names_rows) or np.ptp(sizes):
        return None
    if sizes[0] == 1 and not {name.lower() for name in rest} & set(_LONG_VALUES):
        return None
    rows = np.argsort(draw, kind="stable").reshape(len(sizes), -1)
    keys = _keys(rest, rows, names_rows)
    if not keys or (cells := _codes(*keys.values())).max() + 1 != rows.shape[1]:
        return None
    rows = np.take_along_axis(rows, np.argsort(cells[rows]), axis=1)
    if (cells[rows] != np.arange(rows.shape[1])).any():
        return None

    def label(values: np.ndarray) -> str:
        if names_rows and _is_missing(values)[0]:  # an index that this variable lacks
            return ""
        return label_text(values[0]).removesuffix(".0" * (values.dtype.kind == "f"))

    labels = {
        key: [label(values[row : row + 1]) for row in rows[0]] for key, values in keys.items()
    }
    columns = {}
    for name in (name for name in rest if name not in keys):
        table, own = rest[name][rows], dict(labels)
        # A column repeats along any key that is not one of its own dimensions.
        for key in labels:
            others = _codes(np.zeros(rows.shape[1]), *(np.array(own[k]) for k in own if k != key))
            if (table == table[:, np.unique(others, return_index=True)[1][others]]).all():
                del own[key]
        is_value = name.lower() in _LONG_VALUES and names_rows in labels
        for cell in range(rows.shape[1]):
            stem = labels[str(names_rows)][cell] if is_value else name
            at = [own[k][cell] for k in own if own[k][cell] and not (is_value and k == names_rows)]
            columns[f"{stem}[{','.join(at)}]" if at else stem] = table[:, cell]
    return rows[:, 0], list(columns.items())


def from_columns(
    columns: Sequence[tuple[str, np.ndarray]], weights: np.ndarray | None = None
) -> Run:
    """Convert `(name, values)` columns to a `Run`, skipping any that do not hold numbers."""
    repeated = [name for name, count in Counter(name for name, _ in columns).items() if count > 1]
    if repeated:
        raise ValueError(f"two columns are named {repeated[0]!r}")
    index = {name.lower(): values for name, values in columns if _is_index(name, values)}
    rest = {name: values for name, values in columns if name.lower() not in index}
    index = {name: values for name, values in index.items() if not _is_missing(values).all()}
    if wide := _widened(index, rest):
        kept, rest = wide[0], dict(wide[1])
        index = {name: values[kept] for name, values in index.items()}
        weights = None if weights is None else weights[kept]
    text = [name for name, values in rest.items() if values.dtype.kind not in "biuf"]
    numbers = {name: values for name, values in rest.items() if name not in text}
    if not numbers:
        raise ValueError("no column holds draws: real numbers are needed")
    rows = chain_rows(index, len(next(iter(numbers.values()))))

    def by_chain(values: np.ndarray) -> ByChain:
        return stack_chains([values] if rows is None else [values[chain] for chain in rows])

    run = Run(
        {name: by_chain(values) for name, values in numbers.items()},
        weights=None if weights is None else by_chain(weights),
        notes=(f"skipped columns that are not numbers: {', '.join(text)}",) if text else (),
    )
    # R's posterior package reserves this name for the logarithms of the weights.
    return (
        weighted_by(run, Weighting(".log_weight", logarithms=True)) if ".log_weight" in run else run
    )


# Converting data frames to a `Run`. A pandas frame may keep chains and weights in its index. Any
# other frame is read through narwhals.

_INDEX_WEIGHTS = ("weights", "weight")
_NESTED_COLUMNS = ("logL_birth", "nlive")  # anesthetic's bookkeeping

# The section "internals" of Turing's chains, which a table has beside `iteration` and `chain`.
_TURING_COLUMNS = (
    "lp logprior loglikelihood logjoint n_steps is_accept acceptance_rate log_density "
    "hamiltonian_energy hamiltonian_energy_error max_hamiltonian_energy_error tree_depth "
    "numerical_error step_size nom_step_size is_adapt accepted logevidence"
).split()


def _pandas_values(column: Foreign) -> np.ndarray:
    column = column.infer_objects() if column.dtype == object else column
    if column.dtype.kind in "biuf" and not isinstance(column.dtype, np.dtype):
        return column.to_numpy(np.float64, na_value=np.nan)  # a nullable type
    return column.to_numpy()


def _index_columns(index: Foreign) -> Columns:
    """Return the levels of a pandas index that number chains and draws, as columns.

    ArviZ may hold both in one level of pairs.
    """
    levels = [(str(name), index.get_level_values(level)) for level, name in enumerate(index.names)]
    columns = [
        (name, _pandas_values(values)) for name, values in levels if name.lower() in CHAIN + DRAW
    ]
    others = [
        (name, values) for name, values in levels if name not in (*dict(columns), *_INDEX_WEIGHTS)
    ]
    has_draws = any(name.lower() in DRAW for name, _ in columns) and others and len(index)
    if has_draws and _codes(*dict(columns).values()).max() + 1 < len(index):
        # This is a long table, and so its count of draws does not restart with a new chain.
        columns += [("chain", np.zeros(len(index), int))] * (len(columns) == 1)
        return columns + [(name, _pandas_values(values)) for name, values in others]
    if (
        not columns
        and len(index)
        and isinstance(index[0], tuple)
        and list(index.names) in (["sample"], [None])
    ):
        pairs = list(index)
        if all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
            return list(
                zip(("chain", "draw"), map(np.array, zip(*pairs, strict=True)), strict=True)
            )
    return columns


def without_dollars(label: object) -> str | None:
    """Convert a label that mixes words with `$...$` to LaTeX mathematics; None if it has no `$`."""
    if not isinstance(label, str) or "$" not in label:
        return None
    parts = label.strip().split("$")
    words = (rf"\mathrm{{{part.replace(' ', '~')}}}" if part else "" for part in parts)
    return "".join(
        part if i % 2 else text for i, (part, text) in enumerate(zip(parts, words, strict=True))
    )


def plain_name(name: str) -> str:
    """A column's name as a sampler writes it, if a spreadsheet has changed its case or spaces."""
    return name.lower().replace(" ", "_")


def _is_turings(names: set[str]) -> bool:
    names = set(map(plain_name, names))
    indexed = {"iteration", "chain"} <= names and {"lp", "logjoint", "logevidence"} & names
    return bool(indexed or {"n_steps", "is_accept", "nom_step_size"} <= names)


def _with_usual_indices(columns: Columns) -> Columns:
    """Rename the columns by which RevBayes and Turing's FlexiChains number chains and draws."""
    by_name = {plain_name(name): values for name, values in columns}
    renamed = {}
    if {"replicate_id", "iteration"} <= by_name.keys() and "chain" not in by_name:
        renamed = {"replicate_id": "chain"}
    elif {"iter", "chain"} <= by_name.keys() and not by_name.keys() & set(DRAW):
        is_whole = by_name["iter"].dtype.kind in "iuf" and not (by_name["iter"] % 1).any()
        renamed = {"iter": "iteration"} if is_whole else {}
    return [(renamed.get(plain_name(name), name), values) for name, values in columns]


def _has_particle_weights(by_name: Mapping[str, np.ndarray]) -> bool:
    """Whether the column `weight` is that of Turing's `SMC`, which sums to 1 in each chain."""
    if not {"weight", "logevidence"} <= by_name.keys() or by_name["weight"].dtype.kind != "f":
        return False
    chains = len(np.unique(by_name["chain"])) if "chain" in by_name else 1
    return bool(by_name["weight"].min() >= 0 and abs(by_name["weight"].sum() / chains - 1) < 0.01)


def _from_turing(columns: Columns, weights: np.ndarray | None) -> Run:
    """Convert a table of Turing's to a `Run`, with its divergences, weights and log density."""
    by_name = {plain_name(name): values for name, values in columns}
    own = [name for name, _ in columns if plain_name(name) in _TURING_COLUMNS]
    notes = [f"left out the sampler's own columns: {', '.join(own)}"]
    if by_particles := weights is None and _has_particle_weights(by_name):
        weights = by_name["weight"]
        own += [name for name, _ in columns if plain_name(name) == "weight"]
        notes.append("took the column weight for the particles' weights, as Turing's SMC writes it")

    # These two go through `from_columns` with the draws, to be split into chains.
    used = {
        plain_name(name): name
        for name in own
        if plain_name(name) in ("numerical_error", "logjoint")
    }
    run = from_columns([c for c in columns if c[0] not in own or c[0] in used.values()], weights)
    draws = dict(run)
    errors, log_joint = (draws.pop(used.get(n, ""), None) for n in ("numerical_error", "logjoint"))
    if not draws:
        raise ValueError("it holds only the sampler's own columns")
    return replace(
        run,
        draws=draws,
        independent=by_particles,
        divergent=None if errors is None else stack_chains([np.asarray(c) > 0 for c in errors]),
        logdensity=log_joint,
        notes=(*run.notes, *notes),
        _caveats=(
            "Turing's logjoint is taken to hold every constant, as it does without @addlogprob!",
        ),
    )


def from_named_columns(
    columns: Columns, weights: np.ndarray | None = None, labels: Mapping[str, object] | None = None
) -> Run:
    """Convert named columns to a `Run`, without Turing's or anesthetic's bookkeeping.

    A table with anesthetic's bookkeeping is a nested run, whose rows are independent.
    """
    columns = _with_usual_indices(columns)
    names = {name for name, _ in columns}
    if _is_turings(names):
        return _from_turing(columns, weights)
    nested = "logL_birth" in names or ("nlive" in names and weights is not None)
    if nested and weights is None and "weights" in names:
        weights = dict(columns)["weights"]
    columns = [c for c in columns if not nested or c[0] not in (*_NESTED_COLUMNS, "weights")]
    run = from_columns(columns, weights)
    latex = {name: without_dollars(label) for name, label in (labels or {}).items() if name in run}
    return replace(run, independent=nested, labels={k: v for k, v in latex.items() if v})


def _name_and_label(field: str) -> tuple[str, object]:
    """Split a column's name from its label, which Arrow writes together as a tuple's text."""
    with suppress(ValueError, SyntaxError, TypeError, RecursionError):
        name, label = ast.literal_eval(field)
        return str(name), label
    return field, None


def from_pandas(frame: Foreign) -> Run:
    """Convert a pandas or anesthetic frame to a `Run`, with the chains and weights in its index."""
    # anesthetic gives its columns a second level, which holds their labels.
    labelled = "labels" in frame.columns.names and frame.columns.nlevels == 2
    names = [str(key[0] if labelled else key) for key in frame.columns]
    columns = [(name, _pandas_values(frame.iloc[:, i])) for i, name in enumerate(names)]
    lowered = {name.lower() for name in names}
    columns += [
        column for column in _index_columns(frame.index) if column[0].lower() not in lowered
    ]

    level = next((name for name in _INDEX_WEIGHTS if name in frame.index.names), None)
    weights = None if level is None else frame.index.get_level_values(level).to_numpy(np.float64)
    labels = {str(name): label for name, label in frame.columns} if labelled else {}
    run = from_named_columns(columns, weights, labels)
    if not is_a(frame, "anesthetic", "_WeightedObject") or is_a(frame, "anesthetic", "MCMCSamples"):
        return run
    # Only weights that count repeats mark a chain. Rows without weights may be a nested run's
    # posterior points, still in order of likelihood.
    counts = weights is not None and not (weights % 1).any() and bool((weights != 1).any())
    return replace(run, independent=run.independent or not counts)


def from_pandas_series(series: Foreign) -> Run:
    """Convert a pandas series to a `Run` of one variable."""
    name, label = (
        series.name
        if isinstance(series.name, tuple) and len(series.name) == 2
        else (series.name, None)
    )
    name = str(name or "draws")
    run, latex = from_pandas(series.rename(name).to_frame(name)), without_dollars(label)
    return replace(run, labels={name: latex} if latex else {})


def _narwhals_values(column: Foreign, narwhals: ModuleType) -> np.ndarray:
    if column.dtype == narwhals.Float32 or (column.dtype.is_integer() and not column.null_count()):
        return column.to_numpy()
    if column.dtype.is_numeric() or column.dtype == narwhals.Boolean:
        return column.cast(narwhals.Float64).to_numpy()
    return np.array([str(value) for value in column.to_list()], object)


def from_any_frame(native: Foreign) -> Run:
    """Convert any frame that narwhals supports, such as Polars's or Arrow's, to a `Run`."""
    narwhals = require("narwhals", "frames")
    if is_a(native, "pyarrow", "RecordBatch"):
        native = require("pyarrow", "files").table(native)
    frame = narwhals.from_native(native, pass_through=True)
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    if not isinstance(frame, narwhals.DataFrame):
        raise TypeError(
            f"a {type(native).__name__} cannot be read as draws. We take {WHAT_WE_TAKE}."
        )
    columns = {name: _narwhals_values(frame[name], narwhals) for name in frame.columns}

    # An Arrow table that came from pandas has the index among its columns, and says which they are.
    origin = (
        getattr(native.schema, "pandas_metadata", None)
        if is_a(native, "pyarrow", "Table")
        else None
    )
    index = [name for name in (origin or {}).get("index_columns", ()) if isinstance(name, str)]
    levels = {
        name: columns.pop(name)
        for name in index
        if name in columns and name.lower() not in CHAIN + DRAW
    }
    weights = next((levels[name] for name in _INDEX_WEIGHTS if name in levels), None)
    labelled = "labels" in [level.get("name") for level in (origin or {}).get("column_indexes", ())]
    keys = [_name_and_label(field) if labelled else (str(field), None) for field in columns]
    named = [(name, values) for (name, _), values in zip(keys, columns.values(), strict=True)]
    return from_named_columns(named, weights, dict(keys))


# These priors of bilby's are bounded below at 0 without saying so.
_POSITIVE_PRIORS = (
    "HalfGaussian",
    "HalfNormal",
    "LogNormal",
    "LogGaussian",
    "Exponential",
    "FermiDirac",
    "Gamma",
    "ChiSquared",
)


_BILBY_BOOKKEEPING = ("log_likelihood", "log_prior")
_NESTED_SAMPLERS = re.compile("nest|polychord|nessai|nautilus|pocomc", re.IGNORECASE)

Prior = Mapping[str, Foreign]  # A prior's class name, under "kind", and its arguments.


def _range(name: str, prior: Prior) -> tuple[str, object, object, bool]:
    """Return the `(name, low, high, periodic)` that one prior implies."""
    kind = prior["kind"].removeprefix("Conditional")
    low, high = prior.get("minimum", 0 if kind in _POSITIVE_PRIORS else None), prior.get("maximum")
    if kind == "SymmetricLogUniform" and isinstance(high, numbers.Real):
        low = -high
    if kind == "DirichletElement":
        low, high = 0, 1
    # A discrete prior is marked as periodic only to help the sampler's proposals.
    if kind.endswith(("Categorical", "DiscreteValues")):
        return name, None, None, False
    low, high = (prior.get("joint_bounds") or {}).get(name, (low, high))
    return name, low, high, prior.get("boundary") == "periodic"


def from_bilby_parts(
    columns: Columns, priors: Mapping[str, Prior], sampler: object, nested: bool
) -> Run:
    """Make a `Run` from the columns of a bilby posterior and its priors.

    The rows have equal weights. They are taken as independent if the result has `nested` samples,
    or if `sampler` names a nested sampler, since merged nested runs keep only that name.
    """
    run = from_columns([column for column in columns if column[0] not in _BILBY_BOOKKEEPING])
    known = {name: prior for name, prior in priors.items() if name in run}
    bounds, periods = bounds_and_periods(itertools.starmap(_range, known.items()))
    labels = {name: without_dollars(prior.get("latex_label")) for name, prior in known.items()}
    return replace(
        run,
        bounds=bounds,
        period=periods,
        independent=nested or bool(_NESTED_SAMPLERS.search(str(sampler))),
        labels={k: v for k, v in labels.items() if v},
    )


def _prior_of(prior: Foreign) -> Prior:
    """Describe a bilby prior object in the form that bilby's files use.

    A conditional prior's own limits are those of its last point, so its reference parameters take
    their place.
    """
    arguments = ("minimum", "maximum", "boundary", "latex_label")
    own = {key: getattr(prior, key, None) for key in arguments}
    joint = {"joint_bounds": getattr(getattr(prior, "dist", None), "bounds", None)}
    return {"kind": type(prior).__name__} | own | getattr(prior, "reference_params", {}) | joint


def from_bilby(result: Foreign) -> Run:
    """Convert a `bilby.Result` to a `Run`."""
    known = getattr(result, "_priors", None) or {}  # `result.priors` raises if there are none
    priors = {name: _prior_of(prior) for name, prior in known.items()}
    columns = [(str(name), column.to_numpy()) for name, column in result.posterior.items()]
    nested = getattr(result, "_nested_samples", None) is not None
    return without_crossed_bounds(from_bilby_parts(columns, priors, result.sampler, nested))
