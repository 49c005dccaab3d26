"""The public functions that fit draws, one to a file.

Each holds its signature and its documentation, passes the work to the package for that feature, and
announces any flags as warnings.
"""

from jaxkde._api.autocorr_time import autocorr_time
from jaxkde._api.compare import compare
from jaxkde._api.criterion import criterion
from jaxkde._api.evidence import evidence
from jaxkde._api.joint import joint
from jaxkde._api.kde import kde
from jaxkde._api.kde2d import kde2d
from jaxkde._api.kernel_autocorr_time import kernel_autocorr_time
from jaxkde._api.objective import objective
from jaxkde._api.pairs import pairs
from jaxkde._api.select_bandwidth import select_bandwidth
from jaxkde._api.warm_up import warm_up
from jaxkde._api.zeta import zeta

__all__ = [
    "autocorr_time",
    "compare",
    "criterion",
    "evidence",
    "joint",
    "kde",
    "kde2d",
    "kernel_autocorr_time",
    "objective",
    "pairs",
    "select_bandwidth",
    "warm_up",
    "zeta",
]
