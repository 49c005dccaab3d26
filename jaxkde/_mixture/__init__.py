"""The joint density of many scalars, from a run's draws to the `Joint` that `joint` returns.

`joint_of_run` reads the run and removes its constraints. `fit_joint` then maps each scalar to a
nearly standard normal number (`chart`), fits mixtures of normals to those (`em`), chooses one on
held-out draws (`selection`), and checks it (`goodness`).
"""

from jaxkde._mixture.chart import Chart, Outline
from jaxkde._mixture.free_columns import with_implied_bounds
from jaxkde._mixture.from_run import joint_of_run
from jaxkde._mixture.joint import Joint, from_free
from jaxkde._mixture.joint_layout import JointLayout
from jaxkde._mixture.mixture import Mixture, from_latent, to_latent, whitened
from jaxkde._mixture.selection import JointFit, fit_joint

__all__ = [
    "Chart",
    "Joint",
    "JointFit",
    "JointLayout",
    "Mixture",
    "Outline",
    "fit_joint",
    "from_free",
    "from_latent",
    "joint_of_run",
    "to_latent",
    "whitened",
    "with_implied_bounds",
]
