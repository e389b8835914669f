"""A user's metric as one object, and what it and its mesh must satisfy whatever its values are."""

from functools import cached_property

import ufl
from firedrake import MeshGeometry
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from finat_glue.continuity.recognition import element_of, recognise
from finat_glue.continuity.requirements import require_derivatives, require_periodicity, ways_out
from finat_glue.elements.compounds import axes
from finat_glue.elements.families import FAMILIES
from finat_glue.elements.wrappers import our_leaves
from finat_glue.integration.estimates import polynomial_degree
from finat_glue.meshes.checks import require_sound_mesh
from finat_glue.metric.chart import Chart

#: The sign of the determinant in each signature.
SIGNS = {"riemannian": 1, "lorentzian": -1}


class MetricTensor:
    """What each public function makes of its metric, and hands to all that lies below it.

    Making one checks the mesh's cells and the shape. `SignatureCheck` looks at the values.
    """

    def __init__(
        self, g: Expr, signature: str = "riemannian", mesh: MeshGeometry | None = None
    ) -> None:
        if not isinstance(signature, str) or signature not in SIGNS:
            raise ValueError(f"signature must be 'riemannian' or 'lorentzian', not {signature!r}.")
        self.g = ufl.as_ufl(g)
        self.sign = SIGNS[signature]
        self.mesh = mesh or mesh_of(self.g)
        self.dim = self.mesh.topological_dimension
        _require_cells(self.mesh)
        shape = (self.mesh.geometric_dimension,) * 2
        if self.g.ufl_shape != shape:
            raise ValueError(f"A metric here has shape {shape}, not {self.g.ufl_shape}.")

    @cached_property
    def degree(self) -> int:
        """Its degree as a polynomial, or a modest guess. On curved cells it is never 0."""
        return max(polynomial_degree(self.g), self.mesh.ufl_coordinate_element().degree() - 1)

    @cached_property
    def chart(self) -> Chart:
        """The metric in the coordinates of the mesh, if that has any."""
        return Chart(self.g, self.mesh)

    @cached_property
    def reference(self) -> Chart:
        """The metric in the coordinates of the reference cell."""
        return Chart(self.g, self.mesh, reference=True, is_positive=self.sign > 0)

    def require_curvature(self) -> None:
        """Refuse a metric or a mesh that has no distributional curvature."""
        require_trace_continuity("The metric", self.g, self.mesh, 1, derivatives=2)
        require_sound_mesh(self.mesh)


def mesh_of(*expressions: Expr) -> MeshGeometry:
    """Return the one mesh of simplices on which the expressions live."""
    meshes = {extract_unique_domain(ufl.as_ufl(each)) for each in expressions} - {None}
    if not meshes:
        raise ValueError(
            "This metric is constant, and so names no mesh. Interpolate it into a (1, 1, 0) "
            "space, or for a Metric pass mesh=."
        )
    if len(meshes) != 1:
        raise ValueError(f"The metric and the test field must be on one mesh, not {len(meshes)}.")
    (mesh,) = meshes
    _require_cells(mesh)
    return mesh


def require_trace_continuity(
    role: str, field: Expr, mesh: MeshGeometry, k: int, *, derivatives: int = 0
) -> None:
    """Refuse what is not known to be a (k, k, 0)-form with a continuous trace."""
    shape = axes(mesh.geometric_dimension, k, k)
    space = f"DoubleFormSpace(mesh, degree, {k}, {k}, 0)"
    problem = f"{role} must lie in {space} or be as continuous"
    if field.ufl_shape != shape:
        raise ValueError(f"{problem}, with shape {shape}, not {field.ufl_shape}.")
    if any(FAMILIES[leaf.family()].summands != (0,) for leaf in our_leaves(element_of(field))):
        raise ValueError(f"{problem}, and have no other summands.")
    if not recognise(field, mesh).has_trace((k, k, None), mesh):
        raise ValueError(f"{problem}, and its trace may jump. {ways_out('that space')}")
    require_periodicity(role, field, mesh, space)
    require_derivatives(role, field, mesh, derivatives, space)


def _require_cells(mesh: MeshGeometry) -> None:
    if (name := mesh.ufl_cell().cellname) not in ("triangle", "tetrahedron", "pentatope"):
        raise ValueError(f"A metric needs triangles, tetrahedra or pentatopes, not {name} cells.")
