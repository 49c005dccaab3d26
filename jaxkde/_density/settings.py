"""The methods by name, and the static settings that one compiled estimator is made for."""

from typing import NamedTuple

from jaxkde._bandwidth import SELECTORS, Selector
from jaxkde._base import Numbers
from jaxkde._histogram import CELLS, Binning, Reach, Transform
from jaxkde._inputs import checked_positive, method_name

SELECTOR_NAMES = ("auto", *SELECTORS, "thin")
BANDWIDTH_NAMES = ("adaptive", *SELECTOR_NAMES)
FIXED = "fixed"
THINNED = "thinned"  # the second half of "thin": all the draws, with the h of the thinned ones


class Settings(NamedTuple):
    method: str
    curve: bool
    bounded: bool = False
    periodic: bool = False
    independent: bool = False
    exact: bool = False
    thin: int = 5
    sweep: bool = False
    transform: Transform = "linear"

    def split(self) -> tuple[Selector | None, "Settings"]:
        """The selector, which is data, and the least that a program must be compiled for."""
        selector = SELECTORS.get(self.method)
        method = "selector" if selector else self.method
        transform: Transform = "linear" if self.transform == "linear" else "auto"
        bounded = self.bounded and method != "adaptive"  # which reads its bounds off the grid
        return selector, self._replace(method=method, thin=1, transform=transform, bounded=bounded)

    @property
    def cells(self) -> int:
        if self.method in ("adaptive", "auto"):  # the rule was learned on this grid
            return CELLS
        # A range of h, as `objective` takes, needs more cells than one selection.
        return CELLS * (16 if self.exact else 4 if self.sweep else 1)

    @property
    def binning(self) -> Binning:
        return Binning(self.cells, self.periodic, self.independent, self.transform != "linear")

    @property
    def reach(self) -> Reach:
        if self.method == "adaptive":
            return "local"
        return "shared" if self.method in ("auto", FIXED) else "global"


def bandwidth_option(bandwidth: object) -> tuple[str, Numbers | None]:
    """The method's name, and the width if it is a fixed one."""
    if isinstance(bandwidth, str | bool | None):
        return method_name(bandwidth, BANDWIDTH_NAMES, "bandwidth", " or a positive number"), None
    return FIXED, checked_positive(bandwidth, "bandwidth")
