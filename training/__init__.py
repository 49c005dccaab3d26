"""Makes `jaxkde/_density/weights.npz` from a seed: `make train`."""
