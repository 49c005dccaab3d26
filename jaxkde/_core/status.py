"""Status flags, and what a user can do about each."""

import enum
import itertools
import re
import sys
import traceback
import warnings
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkde._core.types import Numbers

# The packages that may stand between a user's call and a warning.
_NOT_THE_USERS = re.compile(r"(jaxkde|jax|arviz\w*|xarray|contextlib|numpy)(\.|$)")


class JaxKDEWarning(UserWarning):
    """A result carries a status flag, or the input looks like a mistake."""


class JaxKDEError(ValueError):
    """A result carries a status flag and `strict=True` was given."""


def warn(*lines: str) -> None:
    """Issue one `JaxKDEWarning` of these lines, if there are any, at the user's own call."""
    if not lines:
        return
    packages = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe())
    )
    inside = sum(1 for _ in itertools.takewhile(_NOT_THE_USERS.match, packages))
    text = "\n".join(map(printable, "\n".join(lines).split("\n")))
    warnings.warn(text, JaxKDEWarning, stacklevel=inside + 1)


class Status(enum.IntFlag):
    """What to know about one variable's estimate; 0 when all is well.

    >>> Status = jaxkde.Status
    >>> Status(int(Status.LOW_ESS | Status.NONFINITE)).names
    ['NONFINITE', 'LOW_ESS']
    """

    OK = 0
    NONFINITE = enum.auto()
    OUT_OF_BOUNDS = enum.auto()
    NO_DRAWS = enum.auto()
    CONSTANT = enum.auto()
    POINT_MASS = enum.auto()
    DISCRETE = enum.auto()
    LOW_ESS = enum.auto()
    NOT_MIXED = enum.auto()
    DRIFTING = enum.auto()
    UNDECLARED_BOUND = enum.auto()
    AT_EDGE = enum.auto()
    FLAT_OBJECTIVE = enum.auto()
    COARSE_GRID = enum.auto()
    BAD_WEIGHTS = enum.auto()
    UNEVEN_WEIGHTS = enum.auto()
    OUT_OF_RANGE = enum.auto()
    BAD_OPTION = enum.auto()
    POOR_FIT = enum.auto()
    COLLINEAR = enum.auto()
    BAD_GRADIENTS = enum.auto()
    NOT_CONVERGED = enum.auto()
    DIVERGENT = enum.auto()

    @property
    def names(self) -> list[str]:
        """The names of the flags that are set."""
        return [str(flag.name) for flag in self]


# The flags that mean that a variable has no estimate at all.
NO_ESTIMATE = Status.NO_DRAWS | Status.BAD_WEIGHTS | Status.BAD_OPTION

# What each flag's warning says: the problem, and then what to do about it.
ADVICE = {
    Status.NONFINITE: "NaN draws were left out, and infinite ones (or ones too large for float32) "
    "count in probabilities and quantiles but in no curve; find out why the sampler made them",
    Status.OUT_OF_BOUNDS: "draws outside the bounds were left out; check the bounds",
    Status.NO_DRAWS: "no usable draw is left, so there is no estimate",
    Status.CONSTANT: "every draw has the same value, so there is no density; report the value",
    Status.POINT_MASS: "some values hold mass of their own, which counts in every number, but "
    "which no curve can show; `atoms` lists them",
    Status.DISCRETE: "the draws are integers or coarsely rounded; probabilities and quantiles are "
    "those of their values, and only the curve is smoothed across the steps",
    Status.LOW_ESS: "the draws are worth fewer than 50 independent ones, at the scale of the "
    "kernel or of the whole curve, so do not trust it; "
    "run the sampler for longer",
    Status.NOT_MIXED: "the chains disagree or one is stuck, so do not trust the curve; "
    "look at the traces",
    Status.DRIFTING: "a chain is still drifting at its start; drop the first draws "
    "(--burn-in on the command line)",
    Status.UNDECLARED_BOUND: "the draws pile against an edge, where the curve is too low; "
    'declare it with bounds=, or pass bounds="auto" (--bounds on the command line)',
    Status.AT_EDGE: "the criterion has no optimum inside the search range, so h is on its edge; "
    'use "auto" or "adaptive"',
    Status.FLAT_OBJECTIVE: "the objective is nearly flat, so its h means little; "
    'use "auto" or "adaptive"',
    Status.NOT_CONVERGED: "the optimiser did not settle on the criterion's minimum, so h is only "
    "near it; change its learning rate, or leave out optimizer=",
    Status.COARSE_GRID: "the draws have detail finer than the grid; use the default bandwidth and "
    "transform with any bounds declared, or else one of the paper's selectors with exact=True; "
    "rescale draws below 1e-30",
    Status.DIVERGENT: "the sampler diverged, so the draws may miss a part of the posterior; "
    "no error allows for that, so raise its target acceptance, or use a non-centred model",
    Status.BAD_WEIGHTS: "the weights are negative, not finite or all zero, so there is no estimate",
    Status.UNEVEN_WEIGHTS: "a few draws hold nearly all the weights, so do not trust the curve",
    Status.OUT_OF_RANGE: "draws beyond the stream's range were counted and left out; "
    "start it with a wider range",
    Status.BAD_OPTION: "the bandwidth is not positive, or the bounds, period or range are "
    "reversed or NaN, or the transform lacks its bounds, so there is no estimate",
    Status.COLLINEAR: "one variable is a linear function of the others, so together they have no "
    "density; leave it out",
    Status.BAD_GRADIENTS: "the gradients contradict the draws, so the curve is from the draws "
    "alone; the density may have a jump or an undeclared bound, the sampler may have missed "
    "part of it, or they may be another density's, or have the wrong sign",
    Status.POOR_FIT: "the density puts mass where the draws have none, or misses their detail; use "
    "the default bandwidth and transform, and declare any bounds; for a "
    "pair, plot a sum or a ratio that straightens its ridge",
}


def flag(condition: ArrayLike, status: Status) -> Array:
    """Return the bits of `status` where the condition holds, and 0 elsewhere."""
    return jnp.asarray(condition, bool).astype(jnp.int32) * np.int32(status.value)


def has(status: Numbers, flags: Status) -> Array:
    """Whether any of `flags` is set."""
    return cast(Array, (status & flags.value) != 0)


def printable(name: str) -> str:
    """Spell out a name's control characters, so that a terminal cannot obey them."""
    if name.isprintable():
        return name
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in name)
