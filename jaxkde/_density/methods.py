"""The methods, by the names that users give them."""

from jaxkde._bandwidth import SELECTORS, Optimizer
from jaxkde._base import GAUSSIAN, KERNELS, Numbers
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


def checked_kernel(kernel: object, method: Method) -> str:
    """Check the option `kernel`, and that this method can use it."""
    name = method_name(kernel, tuple(KERNELS), "kernel")
    if name != GAUSSIAN and method.choose_width == FROM_BLEND:
        raise ValueError(
            f'"adaptive" and "auto" were learned for a Gaussian kernel; give kernel={name!r} with '
            'one of the paper\'s selectors, such as "msjse", or with a fixed bandwidth'
        )
    if method.selector is not None and not method.selector.can_use(name):
        raise ValueError(
            f"biased cross-validation needs the kernel's second derivative, and the {name} kernel "
            'has corners; use "biweight" or a smoother one, or one of the Sheather-Jones selectors'
        )
    return name


def checked_optimizer(optimizer: Optimizer | None, method: Method) -> Optimizer | None:
    """Check the option `optimizer`, and that this method minimises something."""
    if optimizer is None:
        return None
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be one of optax's, such as optax.lbfgs(), not {optimizer!r}"
        )
    if method.selector is None or method.selector.solves:
        raise ValueError(
            'optimizer is for the selectors that minimise: "mbcv", "msjmin", "bcv" and "sjmin"'
        )
    return optimizer
