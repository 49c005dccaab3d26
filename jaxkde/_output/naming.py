"""The results in a tree, by name, for tables and plots."""

import jax

from jaxkde._api import kde
from jaxkde._base import Foreign, PyTree
from jaxkde._fitting import DensityOptions
from jaxkde._inputs import StarredNames, element_names, path_name
from jaxkde._results import Density, Selection


def _is_result(node: object) -> bool:
    return isinstance(node, Density | Selection)


def named_results(tree: PyTree, prefix: str = "") -> list[tuple[str, Density | Selection]]:
    """The results in a tree, in the user's order; none if it holds anything else."""
    if type(tree) in (dict, StarredNames):
        groups = [named_results(value, f"{prefix}{key}.") for key, value in tree.items()]
        return [entry for group in groups for entry in group] if all(groups) else []
    if isinstance(tree, list) and not (tree and _is_result(tree[0])):
        return []
    leaves = jax.tree.flatten_with_path(tree, is_leaf=_is_result)[0]
    if not all(_is_result(leaf) for _, leaf in leaves):
        return []
    return [(prefix[:-1] if prefix and not p else prefix + path_name(p), r) for p, r in leaves]


def as_results(data: Foreign, options: DensityOptions) -> list[tuple[str, Density | Selection]]:
    """Results by name, estimated first if `data` is draws."""
    results = named_results(data)
    if results and options:
        raise TypeError(f"{', '.join(options)} can only be given with draws, not with a result")
    return results or named_results(kde(data, **options))


def printable(name: str) -> str:
    """A name with its control characters spelled out, so that a terminal cannot obey them."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in name)


def element_labels(name: str, result: Density | Selection) -> list[tuple[str, str | None]]:
    """Each element's name, and its label in LaTeX if the run gave one."""
    names = element_names(name, result.batch_shape, result._coords)
    label = result._label if isinstance(result, Density) else None
    return [(element, label if element == name else None) for element in names]
