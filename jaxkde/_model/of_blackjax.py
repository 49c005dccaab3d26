"""What each of BlackJAX's MCMC states means by its `logdensity` and `logdensity_grad`."""

from jaxkde._base import Foreign

# These hold the density that was sampled. `HMCState` also serves NUTS, RMHMC and adjusted MCLMC.
_EXACT = (
    "HMCState DynamicHMCState GHMCState GISTState MALAState BarkerState RWState SliceState".split()
)
_UNADJUSTED = "the sampler has no Metropolis step, so its draws are a little biased"
_LAPLACE = "the latent variables were integrated out by Laplace's approximation"
# So do these, but its integral is not quite the evidence.
_APPROXIMATE = {
    "IntegratorState": _UNADJUSTED,  # MCLMC
    "DiffusionState": _UNADJUSTED,
    "LaplaceHMCState": _LAPLACE,
    "LaplaceDynamicHMCState": _LAPLACE,
}
# In these the kernel holds the rest of the posterior.
_PARTS = {
    "EllipSliceState": "the likelihood alone",
    "MarginalState": "the likelihood alone",  # mgrad_gaussian
    "StateWithLogLikelihood": "the prior alone",  # nested sampling
}


def why_not_the_posterior(state: Foreign) -> str | None:
    """The reason why a state's log density cannot be taken for its draws'; None if it can."""
    name = type(state).__name__
    if name in _EXACT or name in _APPROXIMATE:
        return None
    return f"a BlackJAX {name} keeps {_PARTS.get(name, 'a log density that we do not know')}"


def doubts_of_state(state: Foreign) -> tuple[str, ...]:
    """Why the integral of a state's log density may be a little off the evidence."""
    doubt = _APPROXIMATE.get(type(state).__name__)
    return () if doubt is None else (doubt,)
