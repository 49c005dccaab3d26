"""What ArviZ calls for densities. This module imports ArviZ, and so is imported only when used."""

from collections.abc import Iterable, Sequence
from types import FrameType, SimpleNamespace

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from arviz_stats.base.dataarray import BaseDataArray
from arviz_stats.base.stats_utils import round_num
from arviz_stats.validate import validate_ci_prob, validate_dims

from jaxkde._arviz.drawing import lines_of, no_contours, on_mesh
from jaxkde._arviz.draws import Arranged, arranged
from jaxkde._arviz.fitting import fitted, fitted_pair
from jaxkde._arviz.flags import arviz_calls, tell
from jaxkde._arviz.options import options_of
from jaxkde._base import NO_ESTIMATE, Foreign, fetch, has
from jaxkde._fitting import DensityOptions
from jaxkde._results import Density, make_digests

# A null value within this share of the draws' range from their end may be on their bound.
_AT_AN_EDGE = 0.01
# These plots integrate a curve as the sum of its heights times its first step.
_NEED_AN_EVEN_GRID = ("plot_dgof", "plot_dgof_dist")


def _labelled(values: np.ndarray, batch: xr.DataArray, *dims: str) -> xr.DataArray:
    """Label a flat array of the elements' values with the batch's axes, followed by `dims`."""
    shaped = values.reshape(batch.shape + values.shape[values.ndim - len(dims) :])
    return xr.DataArray(shaped, batch.coords, (*batch.dims, *dims), batch.name)


def _ranges(draws: Arranged) -> np.ndarray:
    """Return each element's least and greatest finite draw, as an array `(element, 2)`."""
    values = draws.values.reshape(-1, draws.batch.size).astype(float)
    finite = np.isfinite(values)
    ends = values.min(0, where=finite, initial=np.inf), values.max(0, where=finite, initial=-np.inf)
    return np.stack(ends, axis=1)


def _null_is_beyond(call: FrameType | None, name: object, ranges: np.ndarray) -> bool:
    """Whether ArviZ's `bayes_factor` has a null value outside the draws' range.

    No draw can tell the height there, and ArviZ warns of that itself.
    """
    given = call.f_locals if call else {}
    null = dict(zip(given.get("var_names", ()), given.get("ref_vals", ()), strict=False)).get(name)
    low, high = ranges.T
    return null is not None and bool(
        (np.maximum(low - null, null - high) > _AT_AN_EDGE * (high - low)).any()
    )


def _most_probable(density: Density, prob: float, most: int, name: object) -> np.ndarray:
    """Return up to `most` pieces of each element's HDR, as ArviZ's multimodal HDI has them.

    The shape is `(element, mode, 2)`, padded with NaN. A piece that crosses the ends of an angle's
    period has lower > upper.
    """
    kept = []
    for each in map(density.__getitem__, np.ndindex(density.batch_shape)):
        pieces = np.asarray(each.hdr(prob), float)
        masses = np.diff(each.cdf(pieces))[:, 0]
        if (
            each._periodic
            and len(pieces) > 1
            and np.allclose(pieces[[0, -1], [0, 1]], each.support)
        ):
            pieces[-1, 1], masses = pieces[0, 1], np.r_[masses[1:-1], masses[0] + masses[-1]]
            pieces = pieces[1:]
        if len(pieces) > most:
            tell(
                [], [f"{name} has over {most} modes, and only the most probable are given."], False
            )
            pieces = pieces[np.argsort(-masses)[:most]]
        kept.append(pieces)
    rows = max(map(len, kept))
    return np.array([np.r_[own, np.full((rows - len(own), 2), np.nan)] for own in kept])


def _axis(margin: Density, count: int) -> np.ndarray:
    """Choose the points along one side of a pair's mesh. A constant lies on the middle one."""
    if line := next(lines_of(margin)):
        return line.points(line.span(np.inf, -np.inf), count)
    value = np.nan_to_num(float(margin.mean()))
    return value + (abs(value) or 1) * (np.arange(count) - count // 2) / count


class Stats(BaseDataArray):
    """ArviZ's statistics, with ours in place of those that need a density."""

    def __init__(self, options: DensityOptions) -> None:
        super().__init__()
        self.options = options

    def _prepared(
        self, da: xr.DataArray, dim: Foreign, circular: bool | str
    ) -> tuple[Arranged, DensityOptions]:
        """Arrange an array's draws as chains, and look up the options for its variable."""
        # ArviZ draws angles in radians, even if they are given in degrees.
        da = da * (np.pi / 180) if circular == "degrees" else da
        draws = arranged(da, validate_dims(dim), validate_dims(None))
        return draws, options_of(da.name, self.options, bool(circular))

    def kde(
        self,
        da: xr.DataArray,
        dim: Foreign = None,
        circular: bool | str = False,
        grid_len: int = 512,
        *,
        custom_lims: Sequence[float] | None = None,
        cumulative: bool = False,
        **tuning: Foreign,
    ) -> xr.DataArray:
        draws, options = self._prepared(da, dim, circular)
        ranges, callers = _ranges(draws), {call.f_code.co_name: call for _, call in arviz_calls()}
        if tuning:
            _say_whose_estimator(tuning)
        if tuning or _null_is_beyond(callers.get("bayes_factor"), da.name, ranges):
            return super().kde(
                da,
                dim,
                circular,
                grid_len,
                custom_lims=custom_lims,
                cumulative=cumulative,
                **tuning,
            )
        # ArviZ takes zeros and NaN to mean that there is no curve.
        curves, widths = (
            np.zeros((2, draws.batch.size, grid_len)),
            np.full(draws.batch.size, np.nan),
        )
        curves[1] = np.nan
        if density := fitted(draws, options):
            even = any(name in callers for name in _NEED_AN_EVEN_GRID)
            widths = np.where(fetch(density.h) > 0, density.h, np.nan).astype(float)
            for index, (line, ends) in enumerate(zip(lines_of(density), ranges, strict=True)):
                if not line:
                    continue
                span = line.span(*ends)
                if custom_lims is not None:
                    span = tuple(array_stats.check_custom_lims(custom_lims, *ends))
                    line = line.within(span)
                x = line.points(span, grid_len, even)
                # These heights are used as numbers, so spikes are not widened for drawing.
                if cumulative or "bayes_factor" in callers:
                    curves[:, index] = (
                        x,
                        np.interp(x, line.x, line.cdf) if cumulative else line.at(x),
                    )
                else:
                    curves[:, index] = line.drawn(
                        span, grid_len, draws.values.size // len(ranges), even
                    )
        result = _labelled(np.moveaxis(curves, 0, 1), draws.batch, "plot_axis", "kde_dim")
        bandwidth = "bw" if da.name is None else f"bw_{da.name}"
        return result.transpose("plot_axis", ...).assign_coords(
            {
                "plot_axis": ["x", "y"],
                bandwidth: (draws.batch.dims, widths.reshape(draws.batch.shape)),
            }
        )

    def kde2d(
        self,
        da_x: xr.DataArray,
        da_y: xr.DataArray,
        dim: Foreign = None,
        gridsize: tuple[int, int] = (128, 128),
        circular: bool | str = False,
        hdi_probs: Foreign = None,
    ) -> xr.Dataset:
        both, options = zip(
            *(self._prepared(da, dim, circular) for da in xr.broadcast(da_x, da_y)),
            strict=True,
        )
        probs, batch, found = (
            np.atleast_1d(0.5 if hdi_probs is None else hdi_probs),
            both[0].batch,
            [],
        )
        for index in np.ndindex(batch.shape):
            pair = fitted_pair(both, index, options)
            if pair is None or has(pair.status, NO_ESTIMATE):
                x, y = (np.linspace(0, 1, count) for count in gridsize)
                found.append((x, y, *no_contours(gridsize, probs)))
            else:
                x, y = (_axis(pair.marginal(axis), count) for axis, count in enumerate(gridsize))
                found.append((x, y, *on_mesh(pair, x, y, probs)))
        x, y, heights, levels = map(np.array, zip(*found, strict=True))
        result = xr.Dataset(
            {
                "density": _labelled(heights, batch, "kde2d_x", "kde2d_y"),
                "x_coords": _labelled(x, batch, "kde2d_x"),
                "y_coords": _labelled(y, batch, "kde2d_y"),
            }
        )
        if hdi_probs is None:
            return result
        return result.assign(
            contours=_labelled(levels, batch, "hdi_prob").assign_coords(hdi_prob=probs)
        )

    def mode(
        self, da: xr.DataArray, round_to: Foreign = None, skipna: bool = False, dim: Foreign = None
    ) -> xr.DataArray:
        if da.dtype.kind != "f":  # ArviZ draws integers as bars, so its own mode is the right one.
            return super().mode(da, round_to, skipna, dim)
        draws, options = self._prepared(da, dim, False)
        density = fitted(draws, options)
        modes = (
            [each.mode for each in make_digests(density)]
            if density
            else [np.nan] * draws.batch.size
        )
        return _labelled(np.array([round_num(mode, round_to) for mode in modes]), draws.batch)

    def hdi(
        self,
        da: xr.DataArray,
        prob: float | None = None,
        dim: Foreign = None,
        method: str = "nearest",
        **others: Foreign,
    ) -> xr.DataArray:
        multimodal = method.startswith("multimodal") and da.dtype.kind == "f"
        if multimodal and (tuning := others.keys() - {"circular", "max_modes", "skipna"}):
            _say_whose_estimator(tuning)
        if not multimodal or tuning:
            return super().hdi(da, prob, dim, method, **others)
        draws, options = self._prepared(da, dim, others.get("circular", False))
        prob, intervals = validate_ci_prob(prob), np.full((draws.batch.size, 1, 2), np.nan)
        if density := fitted(draws, options):
            intervals = _most_probable(density, prob, others.get("max_modes", 10), da.name)
        ends = xr.DataArray(
            ["lower", "upper"], dims="ci_bound", attrs={"ci_kind": "hdi", "ci_prob": prob}
        )
        modes = "mode" if da.name is None else f"{da.name}_mode"
        return _labelled(intervals, draws.batch, modes, "ci_bound").assign_coords(ci_bound=ends)


def _say_whose_estimator(tuning: Iterable[str]) -> None:
    """Note that ArviZ's own estimator was used, because of these arguments that only it takes."""
    names = ", ".join(sorted(tuning))
    tell([], [f"ArviZ's own estimator was used, since only that takes {names}."], strict=False)


def stats_module(options: DensityOptions) -> SimpleNamespace:
    """Build the object that ArviZ's setting `stats.module` takes, with our densities in it."""
    stats = Stats(options)
    return SimpleNamespace(
        dataarray_stats=stats, array_stats=array_stats, eti=stats.eti, rhat=stats.rhat
    )
