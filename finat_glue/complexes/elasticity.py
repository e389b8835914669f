"""The elasticity complex of Regge's strains.

For degree 0 in 3D, Christiansen, Hu and Lin (arXiv:2312.11709) show that its cohomology is de
Rham's times the rigid motions. Elsewhere that is an observation, which each computation checks.
"""

import numpy as np
import ufl
from firedrake import MeshGeometry, VectorFunctionSpace

from fiat_doubleforms.algebra.arguments import natural
from finat_glue.complexes.hilbert import HilbertComplex
from finat_glue.complexes.topology import Groups, boundary_facets, facets_in, require_simplices
from finat_glue.elements.reference_values import cell_vertices
from finat_glue.elements.spaces import DoubleFormSpace
from finat_glue.fields.derivatives import derivative_form
from finat_glue.integration.faces import Faces
from finat_glue.meshes.checks import require_sound_mesh

#: As a part of the largest coordinate, a smaller distance between two points is round-off.
SAME_POINT = 1e-12


class ElasticityComplex(HilbertComplex):
    """Displacements, strains and incompatibilities, with sym grad and inc between them.

    The harmonic fields for k = 0 are the rigid motions. Those for k = 1 are Volterra's distortions:
    the compatible strains of a body that was cut and glued again. They number N (N + 1) / 2 times
    the k-th Betti number, relative to the `essential` facets.

    Parameters
    ----------
    mesh
        Straight triangles, tetrahedra or pentatopes, that are neither periodic nor embedded.
    degree
        That of the strains, from 0.
    essential
        The groups of facets on which the body is clamped: names, numbers or "on_boundary". The
        rest of the boundary is free.

    Attributes
    ----------
    spaces
        Lagrange vectors of degree + 1, Regge strains, and the (N - 2, N - 2, 0) space that tests
        inc. In 3D the Lagrange vectors follow again, to test the divergence. A distribution stands
        for the field with the same L² products, which has no trace on the free boundary.

    Examples
    --------
    >>> from firedrake import UnitSquareMesh
    >>> held_at_both_ends = ElasticityComplex(UnitSquareMesh(4, 4), 1, essential=[1, 2])
    >>> [len(held_at_both_ends.harmonic_fields(k)) for k in range(3)]
    [0, 3, 0]
    """

    def __init__(self, mesh: MeshGeometry, degree: int, *, essential: Groups = ()) -> None:
        require_simplices("ElasticityComplex", mesh)
        degree = natural("degree", degree)
        _require_a_flat_body(mesh)
        dim = mesh.topological_dimension
        clamped = facets_in(mesh, essential)
        if mesh.comm.allreduce((clamped & ~boundary_facets(mesh)).any()):
            raise ValueError("ElasticityComplex cannot clamp facets inside the body.")
        free = boundary_facets(mesh) & ~clamped
        displacements = VectorFunctionSpace(mesh, "CG", degree + 1)
        spaces = [
            displacements,
            DoubleFormSpace(mesh, degree, 1, 1, 0),
            DoubleFormSpace(mesh, degree + (dim == 2), dim - 2, dim - 2, 0),
            *[displacements] * (dim == 3),
        ]
        self._multiplicity = dim * (dim + 1) // 2
        super().__init__(mesh, spaces, [clamped, clamped, free, free])

    def _derivative(self, k: int, field: ufl.Argument, test: ufl.Argument) -> ufl.Form:
        if k == 0:
            return ufl.inner(ufl.grad(field), test) * self._dx
        if k == 1:
            return derivative_form(field, test, "both")
        return -ufl.inner(field, ufl.grad(test)) * self._dx

    def _require_a_fit_mesh(self) -> None:
        # Where a body is pinched it has a hinge, which its topology does not show.
        require_sound_mesh(self.mesh)

    def _checked(self, k: int) -> int:
        if super()._checked(k) == 2 and self.mesh.topological_dimension == 4:
            raise NotImplementedError(
                "In 4D this complex stops short of the derivative of the incompatibilities, so it "
                "has harmonic fields and decompositions only for k = 0 and 1."
            )
        return int(k)


def _require_a_flat_body(mesh: MeshGeometry) -> None:
    if mesh.geometric_dimension > mesh.topological_dimension:
        raise ValueError(
            "ElasticityComplex needs as many coordinates as the mesh has dimensions. On a curved "
            "surface the strains of displacements are not compatible."
        )
    if mesh.ufl_coordinate_element().degree() > 1:
        raise ValueError(
            "ElasticityComplex needs straight cells, since on curved ones a displacement's strain "
            "is no Regge field. Use a mesh of order 1."
        )
    corners = cell_vertices(mesh)[: mesh.cell_set.size]
    vertices = Faces(mesh, 0)
    tolerance = SAME_POINT * max(mesh.comm.allgather(abs(corners).max(initial=0)))
    gaps = [x - vertices.sum_over_cells(x) / vertices.valence for x in np.moveaxis(corners, 2, 0)]
    if mesh.comm.allreduce((np.abs(gaps) > tolerance).any()):
        raise ValueError(
            "ElasticityComplex needs a mesh that is not periodic: no rotation fits glued sides, so "
            "the Betti numbers do not count the harmonic fields."
        )
