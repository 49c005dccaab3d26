"""The results in a tree, by name, for tables and plots."""

from types import UnionType

import jax

from jaxkde._base import PyTree
from jaxkde._comparison import Comparison
from jaxkde._evidence import Evidence
from jaxkde._inputs import StarredNames, path_name
from jaxkde._mixture import Joint
from jaxkde._pairs import Density2D, Pairs
from jaxkde._results import Density, Selection


def _named(tree: PyTree, kind: type | UnionType, prefix: str = "") -> list[tuple[str, PyTree]]:
    """List a tree's results of one kind with their names, in the user's order.

    The list is empty if the tree holds anything else.
    """
    if isinstance(tree, Pairs | Joint | Density2D) and issubclass(Density, kind):
        names = (
            tree._names
            if isinstance(tree, Density2D)
            else getattr(tree, "_elements", ()) or tree.names
        )
        return [(prefix + name, margin) for name, margin in zip(names, tree._margins, strict=True)]
    if type(tree) in (dict, StarredNames):
        groups = [_named(value, kind, f"{prefix}{key}.") for key, value in tree.items()]
        return [entry for group in groups for entry in group] if all(groups) else []
    if isinstance(tree, list) and not (tree and isinstance(tree[0], kind)):
        return []
    leaves = jax.tree.flatten_with_path(tree, is_leaf=lambda node: isinstance(node, kind))[0]
    if not all(isinstance(leaf, kind) for _, leaf in leaves):
        return []
    return [(prefix[:-1] if prefix and not p else prefix + path_name(p), r) for p, r in leaves]


def named_results(tree: PyTree) -> list[tuple[str, Density | Selection]]:
    """List each `Density` or `Selection` in a tree by name, or nothing if it holds anything else.

    A `Pairs`, a `Joint` or a `Density2D` gives its margins.
    """
    return _named(tree, Density | Selection)


def named_comparisons(tree: PyTree) -> list[tuple[str, Comparison]]:
    """List each `Comparison` in a tree by name, or nothing if it holds anything else."""
    return _named(tree, Comparison)


def named_evidence(tree: PyTree) -> list[tuple[str, Evidence]]:
    """List each `Evidence` in a tree by name, or nothing if it holds anything else."""
    return _named(tree, Evidence)


def printable(name: str) -> str:
    """Spell out a name's control characters, so that a terminal cannot obey them."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in name)
