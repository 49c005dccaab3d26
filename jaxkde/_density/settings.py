"""The methods by name, and the static settings that one compiled estimator is made for."""

from typing import NamedTuple

from jaxkde._bandwidth import SELECTORS, Selector
from jaxkde._base import Numbers
from jaxkde._histogram import CELLS, Binning, Reach, Transform
from jaxkde._inputs import checked_positive, method_name


class Method(NamedTuple):
    """A way to a bandwidth and a curve."""

    reach: Reach = "global"  # how far past the draws its grid must go
    learned: bool = False  # the bandwidth comes from the network's blend of candidates
    blended: bool = False  # and the curve is that blend, not a plain Gaussian KDE
    fixed: bool = False  # the user gives the bandwidth
    selector: Selector | None = None
    thins: bool = False  # the selector sees thinned draws, and the curve all of them


ADAPTIVE = Method("local", learned=True, blended=True)
FIXED = Method("shared", fixed=True)
METHODS = {
    "adaptive": ADAPTIVE,
    "auto": Method("shared", learned=True),
    **{name: Method(selector=selector) for name, selector in SELECTORS.items()},
    "thin": Method(selector=SELECTORS["sjse"], thins=True),
}
BANDWIDTH_NAMES = tuple(METHODS)
SELECTOR_NAMES = tuple(name for name, method in METHODS.items() if not method.blended)


class Settings(NamedTuple):
    method: Method
    curve: bool
    bounded: bool = False
    periodic: bool = False
    independent: bool = False
    exact: bool = False
    thin: int = 5
    sweep: bool = False
    transform: Transform = "linear"

    def for_smoothing(self) -> "Settings":
        """The least that smoothing is compiled for. The selector is passed to it as data."""
        return self._replace(
            method=self.method._replace(selector=None, thins=False),
            thin=1,
            transform="linear" if self.transform == "linear" else "auto",
            bounded=self.bounded and not self.method.blended,  # a blend reads them off the grid
        )

    def for_concluding(self) -> "Settings":
        """The same for the last stage, in which all plain KDEs are alike."""
        method = self.method if self.method.blended or self.method.fixed else Method()
        return Settings(method, self.curve, periodic=self.periodic)

    @property
    def cells(self) -> int:
        if self.method.learned:  # on this grid
            return CELLS
        # A range of h, as `objective` takes, needs more cells than one selection.
        return CELLS * (16 if self.exact else 4 if self.sweep else 1)

    @property
    def binning(self) -> Binning:
        return Binning(self.cells, self.periodic, self.independent, self.transform != "linear")


def bandwidth_option(bandwidth: object) -> tuple[Method, Numbers | None]:
    """The method, and the width if it is a fixed one."""
    if isinstance(bandwidth, str | bool | None):
        name = method_name(bandwidth, BANDWIDTH_NAMES, "bandwidth", " or a positive number")
        return METHODS[name], None
    return FIXED, checked_positive(bandwidth, "bandwidth")
