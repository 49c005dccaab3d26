"""What a method is, and the static settings that one compiled estimator is made for."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from jaxkde._bandwidth import Optimizer, Selector
from jaxkde._base import GAUSSIAN
from jaxkde._execution import Job
from jaxkde._histogram import CELLS, Binning, Reach, Transform

if TYPE_CHECKING:
    from jaxkde._density.forms import CurveForm
    from jaxkde._density.widths import WidthRule


class Method(NamedTuple):
    """A way to estimate a density: the functions that choose its width and make its curve."""

    choose_width: "WidthRule | None"  # None in the last stage, by which the width is known
    form: "CurveForm"
    reach: Reach = "global"  # the kind of kernel that its grid must serve
    selector: Selector | None = None  # the paper's criterion, for a width that comes from one
    # Gives the steps from a plan to a fit, from the settings. None stands for the usual steps.
    own_steps: Callable[["Settings"], Job] | None = None


class Settings(NamedTuple):
    """The static options of a fit. Its programs are compiled for these and their arrays' shapes."""

    method: Method
    curve: bool  # whether a curve is wanted, or only a bandwidth
    bounded: bool = False
    periodic: bool = False
    independent: bool = False
    exact: bool = False
    thin: int = 5
    sweep: bool = False  # whether a criterion will be read at a whole range of h
    transform: Transform = "linear"
    kernel: str = GAUSSIAN
    optimizer: Optimizer | None = None

    def for_smoothing(self) -> "Settings":
        """Drop what smoothing does not depend on, so that more fits share its program.

        The selector is passed to that program as data.
        """
        return self._replace(
            method=self.method._replace(selector=None, own_steps=None),
            thin=1,
            transform="linear" if self.transform == "linear" else "auto",
            bounded=self.bounded and self.method.form.mirrors_at_bounds,
        )

    def for_concluding(self) -> "Settings":
        """Drop what the last stage does not depend on, so that all plain KDEs share its program."""
        return Settings(Method(None, self.method.form), self.curve, periodic=self.periodic)

    @property
    def cells(self) -> int:
        """The number of cells in the grid."""
        rule = self.method.choose_width
        if rule is not None and rule.is_learned:  # the network was trained on this grid
            return CELLS
        return CELLS * (16 if self.exact else 4 if self.sweep else 1)

    @property
    def binning(self) -> Binning:
        """The options that binning is compiled for."""
        return Binning(self.cells, self.periodic, self.independent, self.transform != "linear")
