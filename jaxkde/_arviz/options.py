"""The options of `use_in_arviz`, which hold for many runs and so may name absent variables."""

from collections.abc import Iterable, Mapping
from typing import cast

import numpy as np

from jaxkde._base import Foreign
from jaxkde._density import bandwidth_option
from jaxkde._fitting import DensityOptions
from jaxkde._histogram import TRANSFORMS
from jaxkde._inputs import checked_interval, checked_thin, method_name

_NO_PLACE = ("weights", "log_weights", "chain_axis", "draw_axis", "gradients", "derived")


def checked_options(options: DensityOptions) -> DensityOptions:
    """Check the options at once, since a mistake found later would only cost a figure its curve."""
    for key, option in options.items():
        if key not in DensityOptions.__optional_keys__ or key in _NO_PLACE:
            why = (
                ": ArviZ's draws have named axes, and no weights or gradients"
                if key in _NO_PLACE
                else ""
            )
            raise TypeError(f"{key!r} is not an option of use_in_arviz{why}")
        values: Iterable[Foreign] = option.values() if isinstance(option, Mapping) else [option]
        for value in values:
            if key == "bandwidth":
                bandwidth_option(value)
            elif key == "transform":
                method_name(value, TRANSFORMS, key)
            elif key == "thin":
                checked_thin(value)
            elif key == "period" or (
                key == "bounds" and not (isinstance(value, str) and value == "auto")
            ):
                ends = value if isinstance(value, list | tuple) else ()
                checked_interval(value, np.broadcast_shapes(*map(np.shape, ends)), key)
    return options


def options_of(name: object, options: DensityOptions, circular: bool) -> DensityOptions:
    """Pick out the options for one variable. A `circular` one has the period (-pi, pi)."""
    own: dict[str, Foreign] = {"bounds": "auto"}
    for key, option in options.items():
        if not isinstance(option, Mapping):
            own[key] = option
        elif name in option:
            own[key] = option[name]
    if circular:
        own["period"] = -np.pi, np.pi
    if own.get("period") is not None:
        own["bounds"] = None
    return cast(DensityOptions, own)
