"""The de Rham complex of the trimmed forms, after Arnold, Falk and Winther."""

import ufl
from firedrake import MeshGeometry

from fiat_doubleforms.algebra.arguments import natural
from finat_glue.complexes.hilbert import HilbertComplex
from finat_glue.complexes.topology import Groups, facets_in, require_simplices
from finat_glue.elements.spaces import DoubleFormSpace
from finat_glue.fields.operators import DoubleFormField


class DeRhamComplex(HilbertComplex):
    """The trimmed k-forms P⁻ Λ^k for k = 0, …, N, with the exterior derivative between them.

    The harmonic k-forms number the k-th Betti number, relative to the `essential` facets.

    Parameters
    ----------
    mesh
        Triangles, tetrahedra or pentatopes. They may be curved, periodic or embedded.
    degree
        At least 1, which gives Whitney's forms.
    essential
        The groups of facets on which the traces vanish: names, numbers or "on_boundary". Elsewhere
        the conditions are the natural ones.

    Attributes
    ----------
    spaces
        The function spaces. The k-th holds the k-forms.

    Examples
    --------
    >>> from firedrake import PeriodicUnitSquareMesh
    >>> torus = DeRhamComplex(PeriodicUnitSquareMesh(4, 4), 1)
    >>> [len(torus.harmonic_fields(k)) for k in range(3)]
    [1, 2, 1]
    """

    def __init__(self, mesh: MeshGeometry, degree: int, *, essential: Groups = ()) -> None:
        require_simplices("DeRhamComplex", mesh)
        degree = natural("degree", degree, least=1)
        spaces = [
            DoubleFormSpace(mesh, degree, k, 0, 0, trimmed="left")
            for k in range(mesh.topological_dimension + 1)
        ]
        super().__init__(mesh, spaces, [facets_in(mesh, essential)] * len(spaces))

    def _derivative(self, k: int, field: ufl.Argument, test: ufl.Argument) -> ufl.Form:
        return DoubleFormField(field).derivative_left().inner(DoubleFormField(test)) * self._dx
