"""A run as a table: scalar columns with their densities, and rows with their weights and folds."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.chains import block_of, blocks_per_chain, first_blocks, sample_rows, stretch_of
from jaxkde._core.batching import size_class
from jaxkde._core.numerics import divide, golden_jitter
from jaxkde._core.placement import fetch, is_traced, library_for
from jaxkde._core.stages import stage
from jaxkde._core.system import with_progress
from jaxkde._core.types import Numbers
from jaxkde._density.results import Density
from jaxkde._fitting.batches import Task
from jaxkde._fitting.flags import Diagnosis
from jaxkde._fitting.tasks import DensityOptions, make_tasks, run_task
from jaxkde._gradients.readings import Slopes
from jaxkde._inputs.arrays import Variable
from jaxkde._inputs.names import Variables, chosen_names
from jaxkde._inputs.origin import as_pair, working_dtype
from jaxkde._inputs.variables import Inputs, scalar_names

TIME_BLOCKS = 32
SAMPLED_ROWS = 4096
FOLDS = 3


class Rows(NamedTuple):
    """What all the columns of a run share: each row's weight and fold, and a sample of rows.

    A row is one draw of every scalar. The chains are padded to one length and laid end to end.
    """

    weights: Array  # (row,): chain after chain, and 0 on padding
    lengths: Array  # (chain,)
    fold: Array  # (row,): its fold for cross-validation, usually a stretch of its chain
    follows: Array  # (block - 1,): whether the next block continues the same chain
    sampled: Array  # the indices of a sample of at least `SAMPLED_ROWS` rows
    sampled_weights: Array  # the weight that each of those stands for, which may be 0
    repeats: Array  # as in `Chains`
    independent: Array
    # The last two fields are the hidden dependence that the scalars' fits found: see
    # `HiddenDependence`.
    repeated: Array
    pooled_in_time: Array

    def by_chain(self, flat: Array) -> Array:
        """Reshape an array `(row, ...)` to `(chain, draw, ...)`."""
        return flat.reshape(len(self.lengths), -1, *flat.shape[1:])

    def blocks(self, values: Array) -> Array:
        """The time block of each row.

        `values` has shape `(row, scalar)`. It decides which chains share a block when there are
        more chains than blocks.
        """
        values = self.by_chain(values)
        time = lax.broadcasted_iota(jnp.int32, values.shape[:2], 1)
        first = first_blocks(values, self.lengths, TIME_BLOCKS)[:, None]
        along = first + block_of(time, self.lengths, values.dtype, TIME_BLOCKS)
        across = stretch_of(time, self.lengths, values.dtype, TIME_BLOCKS)
        return jnp.where(self.pooled_in_time, across, along).ravel()


@stage()
def flat_rows(
    weights: Numbers,
    lengths: Numbers,
    repeats: Numbers,
    independent: Numbers,
    repeated: Numbers,
    pooled_in_time: Numbers,
) -> Rows:
    """Build a run's `Rows` from its weights `(chain, draw)`.

    Weights past a chain's length are ignored. The other arguments are the fields of those names.
    """
    (chains, room), dtype, lengths = weights.shape, weights.dtype, jnp.asarray(lengths)
    time = lax.broadcasted_iota(jnp.int32, weights.shape, 1)
    weights = jnp.where(time < lengths[:, None], weights, 0)
    progress = time.astype(dtype) / lengths[:, None].astype(dtype)
    # Independent rows may be in order of likelihood, which must not decide their fold.
    fold = (jnp.where(independent, golden_jitter(time, dtype), progress) * FOLDS).astype(jnp.int32)

    equal = ((weights == 1) == (time < lengths[:, None])).all()
    by_time, by_weight = (sample_rows(lengths, w, SAMPLED_ROWS, dtype) for w in (None, weights))
    times = jnp.where(equal, by_time, by_weight)
    present = (times < lengths[:, None]).astype(dtype)
    stands_for = present * divide(weights.sum(axis=1), present.sum(axis=1))[:, None]
    sampled = jnp.where(present > 0, times, 0) + room * np.arange(chains, dtype=np.int32)[:, None]
    spare = (0, max(SAMPLED_ROWS - sampled.size, 0))
    follows = np.arange(1, TIME_BLOCKS) % blocks_per_chain(chains, TIME_BLOCKS) > 0
    return Rows(
        weights=weights.ravel(),
        lengths=lengths,
        fold=jnp.minimum(fold, FOLDS - 1).ravel(),
        follows=jnp.logical_or(follows, pooled_in_time),
        sampled=jnp.pad(sampled.ravel(), spare),
        sampled_weights=lax.stop_gradient(jnp.pad(stands_for.ravel(), spare)),
        repeats=jnp.asarray(repeats, dtype),
        independent=jnp.asarray(independent),
        repeated=jnp.asarray(repeated, dtype),
        pooled_in_time=jnp.asarray(pooled_in_time),
    )


class Column(NamedTuple):
    """One scalar of a run, with its draws and its fitted density."""

    name: str
    variable: Variable  # the array that it is an element of
    density: Density
    draws: Numbers  # (chain, draw)
    slopes: Slopes | None = None  # of this scalar alone


class Columns(NamedTuple):
    """Some scalars of one run, with the rows that they share and the flags of their fits."""

    columns: list[Column]
    rows: Rows
    length: int  # the length of a chain, with its padding
    diagnoses: list[Diagnosis]

    def flat(self, column: Column) -> Numbers:
        """A column's draws in the order of `rows`, as `(row, 2)` pairs that keep every digit.

        See `as_pair`.
        """
        pairs = as_pair(column.draws, column.density.h.dtype, column.name)
        spare = [(0, 0), (0, self.length - pairs.shape[1]), (0, 0)]
        return library_for(pairs).pad(pairs, spare).reshape(-1, 2)


def hidden_in_most(diagnoses: list[Diagnosis]) -> tuple[Numbers, Numbers]:
    """Combine the scalars' measures of hidden dependence into one for the run.

    Rows repeat, and walkers interact, in all the variables at once. So this returns the median of
    `HiddenDependence.repeated`, and whether at least half of the scalars were `pooled_in_time`.
    """
    every = [diagnosis.hidden for diagnosis in diagnoses if diagnosis.hidden is not None]
    library = library_for(every)
    repeated, pooled_in_time = (
        library.concatenate([library.ravel(a if is_traced(a) else fetch(a)) for a in field])
        for field in zip(*every, strict=True)
    )
    return library.median(repeated), library.mean(pooled_in_time) >= 0.5


def _rows(task: Task, length: int, dtype: np.dtype, diagnoses: list[Diagnosis]) -> Rows:
    """Make the run's `Rows` from one task's weights, with each chain padded to `length`."""
    draws = task.variable
    weights = np.ones(draws.values.shape[:2]) if task.weights is None else task.weights
    padded = library_for(weights).pad(
        weights.astype(dtype), [(0, 0), (0, length - weights.shape[1])]
    )
    return flat_rows(
        padded,
        draws.lengths,
        task.repeats.astype(dtype),
        np.asarray(task.settings.independent),
        *hidden_in_most(diagnoses),
    )


def fit_columns(inputs: Inputs, variables: Variables, options: DensityOptions) -> Columns:
    """Fit the density of each scalar that `variables` selects, and gather them as columns."""
    names = chosen_names(scalar_names(inputs), variables)
    found, diagnoses, tasks = {}, [], make_tasks(inputs, options, wanted=names)
    if len({tuple(task.variable.lengths) for task in tasks}) > 1:
        raise ValueError("the variables must have the same chains and draws, so that rows pair up")
    dtype = np.result_type(*(working_dtype(task.variable.values) for task in tasks))
    for task in with_progress(tasks, "variable"):
        variable = task.variable
        elements = variable.element_names
        picks = [index for index, name in enumerate(elements) if name in names]
        part = task.of_elements(picks, dtype)
        batch, diagnosis = run_task(part)
        diagnoses.append(diagnosis._replace(names=[elements[index] for index in picks]))
        for place, index in enumerate(picks):
            density = cast(Density, batch[place] if batch.batch_shape else batch)
            found[elements[index]] = Column(
                elements[index],
                variable,
                density,
                part.variable.values[..., place],
                part.slopes and part.slopes.of_elements(np.array([place])),
            )
    length = size_class(tasks[0].variable.values.shape[1])
    return Columns(
        [found[name] for name in names],
        _rows(tasks[0], length, dtype, diagnoses),
        length,
        diagnoses,
    )
