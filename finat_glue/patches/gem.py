"""GEM: the facet tables of separated elements."""

from collections.abc import Callable

import gem

from finat_glue.elements.finat_element import MEMBER_INDEX
from finat_glue.hooks import Patch


def _select_expression(
    original: Callable[..., gem.Node], expressions: list[gem.Node], index: gem.VariableIndex
) -> gem.Node:
    """GEM has no rule to merge the tables of several facets inside a sum over an index."""
    first = expressions[0]
    if isinstance(first, gem.IndexSum) and first.multiindex[0].name == MEMBER_INDEX:
        summands = [expression.children[0] for expression in expressions]
        return gem.IndexSum(original(summands, index), first.multiindex)
    return original(expressions, index)


PATCHES = [Patch("gem.optimise:_select_expression", _select_expression)]
