"""The adapter for a run of nutpie's that stored its unconstrained draws and their gradients.

No model is at hand. So a variable is matched to its columns by its values, which must be the
columns themselves, or their exponentials or logistic functions between constant bounds.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxkde._inputs import ByChain, Run, working_dtype
from jaxkde._model.model import Coordinates, Model, centred
from jaxkde._model.sites import bounded_place

_ROWS_COMPARED = 64
_EXACT = 1e-9  # of the draws' size; nutpie computes in float64
_WHY_NO_MAP = "it was not given; pass the PyMC model as gradients="


def has_stored_gradients(run: Run) -> bool:
    """Whether a run holds all that this adapter needs."""
    return {"gradient", "unconstrained_draw"} <= run._sampler_stats.keys()


def _as_table(chains: ByChain) -> np.ndarray:
    """Chains as rows `(chain * draw, element)`. Shorter ones are padded, as the fit pads them."""
    tables = [np.reshape(chain, (len(chain), -1)) for chain in chains]
    longest = max(map(len, tables))
    return np.concatenate([np.pad(t, [(0, longest - len(t)), (0, 0)], "wrap") for t in tables])


def _ends(x: np.ndarray, z: np.ndarray) -> tuple[float, float] | None:
    """The bounds from which a sampler would free x as z; or None if z is no such function of x."""
    allowed = _EXACT * abs(x).max()

    def tidy(end: float) -> float:  # so that a bound of 0 or 1 is exactly that
        return float(round(end, -int(np.log10(allowed)) - 1))

    if (abs(x - z) <= allowed).all():
        return -np.inf, np.inf
    if np.ptp(lows := x - np.exp(z)) <= allowed:
        return tidy(lows[abs(x).argmin()]), np.inf
    if np.ptp(highs := x + np.exp(z)) <= allowed:
        return -np.inf, tidy(highs[abs(x).argmin()])
    shares = 1 / (1 + np.exp(-z))
    width, low = np.polyfit(shares, x, 1)
    fits = width > 0 and (abs(low + width * shares - x) <= allowed).all()
    return (tidy(low), tidy(low + width)) if fits else None


@np.errstate(all="ignore")
def _matches(run: Run) -> Iterator[tuple[str, slice, np.ndarray]]:
    """Each variable that has columns of its own: its name, those, and its bounds `(2, element)`."""
    z = _as_table(run._sampler_stats["unconstrained_draw"])
    rows = np.unique(np.linspace(0, len(z) - 1, _ROWS_COMPARED).astype(int))
    z = z[rows]
    # A monotone function rises and falls with its argument, or against it.
    by_pattern = defaultdict(list)
    for place, column in enumerate(z.T):
        for sign in (1, -1):
            by_pattern[(sign * np.diff(column) > 0).tobytes()].append(place)

    taken: set[int] = set()
    # nutpie may keep `x_log__` beside `x`, and it is `x` that should have the column.
    for name in sorted(run, key=lambda name: name.endswith("__")):
        x = _as_table(run[name])[rows].astype(np.float64)
        if not (x.size and np.isfinite(x).all() and np.ptp(x, axis=0).all()):
            continue
        for start in by_pattern[(np.diff(x[:, 0]) > 0).tobytes()]:
            columns = slice(start, start + x.shape[1])
            own = z[:, columns]
            if start in taken or own.shape != x.shape or not (np.ptp(own, axis=0) > 0).all():
                continue
            if None not in (ends := list(map(_ends, x.T, own.T))):
                taken.update(range(columns.start, columns.stop))
                yield name, columns, np.transpose(np.array(ends))
                break


def with_nutpie_bounds(run: Run) -> Run:
    """The run with the bounds that its sampler's transforms show."""
    bounds = {
        name: tuple(ends.reshape(2, *np.shape(run[name][0])[1:]))
        for name, _, ends in _matches(run)
        if np.isfinite(ends).any()
    }
    return replace(run, bounds={**run.bounds, **bounds})


@np.errstate(all="ignore")
def of_nutpie(run: Run) -> Model:
    """The model of a run that `with_nutpie_bounds` has described."""
    z, gradients = (_as_table(run._sampler_stats[k]) for k in ("unconstrained_draw", "gradient"))
    is_unknown, dtype = np.isnan(z).all(axis=0), working_dtype(z)
    own = {}
    for name, columns, _ in _matches(run):
        x = _as_table(run[name]).reshape(-1, *np.shape(run[name][0])[1:])
        own[name] = Coordinates(columns, bounded_place(run, name, x))
    layout = len(run.lengths), -1, z.shape[1]
    return Model(
        z=centred(np.where(is_unknown, 0, z), dtype)[0].reshape(layout),
        coordinates=own,
        is_read=np.ones(z.shape[1], bool),
        gradients=gradients.astype(dtype).reshape(layout),
        is_unknown=is_unknown,
        why_no_map=_WHY_NO_MAP,
    )
