"""The methods, by the names that users give them."""

from jaxkde._bandwidth import SELECTORS
from jaxkde._base import Numbers
from jaxkde._density.forms import BLEND, PLAIN_KDE
from jaxkde._density.pipeline import on_thinned_draws
from jaxkde._density.settings import Method
from jaxkde._density.widths import FROM_BLEND, FROM_SELECTOR, FROM_USER
from jaxkde._inputs import checked_positive, method_name

ADAPTIVE = Method(FROM_BLEND, BLEND, reach="local")
FIXED = Method(FROM_USER, PLAIN_KDE, reach="shared")
METHODS = {
    "adaptive": ADAPTIVE,
    "auto": Method(FROM_BLEND, PLAIN_KDE, reach="shared"),
    **{name: Method(FROM_SELECTOR, PLAIN_KDE, selector=each) for name, each in SELECTORS.items()},
    "thin": Method(
        FROM_SELECTOR, PLAIN_KDE, selector=SELECTORS["sjse"], own_steps=on_thinned_draws
    ),
}
BANDWIDTH_NAMES = tuple(METHODS)
SELECTOR_NAMES = tuple(name for name, method in METHODS.items() if method.form is PLAIN_KDE)


def bandwidth_option(bandwidth: object) -> tuple[Method, Numbers | None]:
    """Read the option `bandwidth`: its method, and the width if it is a fixed one."""
    if isinstance(bandwidth, str | bool | None):
        name = method_name(bandwidth, BANDWIDTH_NAMES, "bandwidth", " or a positive number")
        return METHODS[name], None
    return FIXED, checked_positive(bandwidth, "bandwidth")
