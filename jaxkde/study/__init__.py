"""The simulation study of Kim, MacEachern and Jung (2016, section 5), for any target and sampler.

>>> import jax
>>> from jaxkde import study
>>> outcome = study.run(jax.random.key(0), study.NORMAL, study.metropolis, n=2000, replicates=4)
>>> bool((outcome.h["msjse"] > outcome.h["sjse"]).all())
True
"""

from jaxkde._storage import RECORDS
from jaxkde.study._simulation import (
    LOG_NORMAL,
    MIXTURE,
    NORMAL,
    Outcome,
    Target,
    independent,
    ise,
    metropolis,
    run,
    target_bandwidth,
    tune_step,
)

RECORDS["Outcome"] = Outcome  # so that `save` takes one

__all__ = [
    "LOG_NORMAL",
    "MIXTURE",
    "NORMAL",
    "Outcome",
    "Target",
    "independent",
    "ise",
    "metropolis",
    "run",
    "target_bandwidth",
    "tune_step",
]
