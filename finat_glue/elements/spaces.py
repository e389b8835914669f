"""Firedrake function spaces of double forms."""

from collections.abc import Sequence

from firedrake import FunctionSpace, MeshGeometry
from firedrake.functionspaceimpl import WithGeometry

from finat_glue.elements.families import double_form_element


def DoubleFormSpace(
    mesh: MeshGeometry,
    degree: int,
    p: int,
    q: int,
    m: int | Sequence[int],
    *,
    variant: str | None = None,
    rotate: str | None = None,
    trimmed: str | None = None,
    name: str | None = None,
) -> WithGeometry:
    """Return the space P_degree Λ^{p,q}_m on a mesh of simplices of dimension 1 to 4.

    `name` is Firedrake's; the other arguments are those of `fiat_doubleforms.DoubleFormElement`.

    Examples
    --------
    Regge elements of degree 0 have one unknown on each edge.

    >>> from firedrake import UnitSquareMesh
    >>> DoubleFormSpace(UnitSquareMesh(1, 1), 0, 1, 1, 0).dim()
    5
    """
    element = double_form_element(
        mesh.ufl_cell(), degree, p, q, m, variant=variant, rotate=rotate, trimmed=trimmed
    )
    return FunctionSpace(mesh, element, name=name)
