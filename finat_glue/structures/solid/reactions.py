"""The forces of the supports on a solid.

They are the residual of the equations, tested with a rigid motion on the support. So they balance
the loads on the coarsest mesh, where the integral of the stress over a support is far off.
"""

import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function, TestFunction, assemble
from firedrake.functionspaceimpl import WithGeometry

from fiat_doubleforms.elements.cells import Array
from finat_glue.fields.derivatives import derivative_form
from finat_glue.fields.values import assume_continuous
from finat_glue.integration.cell_boundary import ds_cell
from finat_glue.integration.faces import Faces
from finat_glue.meshes.groups import Mask, in_groups
from finat_glue.solvers.unknowns import facets_at_unknowns
from finat_glue.structures.facets import anywhere, is_inside
from finat_glue.structures.inputs import GroupsLike, facet_groups
from finat_glue.structures.solid.loads import displacement_loads
from finat_glue.structures.solid.problem import EVERYWHERE, Solid
from finat_glue.structures.tape import assembled


def reaction_work(
    solid: Solid, stress: Function, V: WithGeometry, groups: GroupsLike
) -> Cofunction:
    """Return the work of these supports on a motion in the displacement's space."""
    mesh = solid.mesh
    clamped = _facets(solid, "clamped", solid.clamped)
    chosen = _facets(solid, "group", groups)
    is_support = clamped | in_groups(mesh, solid.sliding)
    if anywhere(mesh, chosen & ~is_support) or not anywhere(mesh, chosen):
        raise ValueError(
            f"only a support has a reaction, and {groups!r} is none; the solid is clamped on "
            f"{solid.clamped!r}, and slides on {solid.sliding}"
        )
    v = TestFunction(V)
    n = ufl.FacetNormal(mesh)
    # The condition holds the tangential part, and the stress the normal one.
    internal = derivative_form(v, assume_continuous(stress), "right")
    work = assembled([internal, *(-load for load in displacement_loads(solid, v))], V)
    # Where two clamps meet in an edge, each of their facets takes an equal share of its force.
    own = facets_at_unknowns(V, chosen & clamped)
    work.dat.data[:] *= own / np.maximum(facets_at_unknowns(V, clamped), 1)
    on_it = Faces(mesh, mesh.topological_dimension - 1).coefficient(chosen)
    work += assemble(on_it * ufl.inner(ufl.dot(n, stress * n), ufl.dot(v, n)) * ds_cell)
    return work


def on_motions(work: Cofunction, shifts: Array, turns: Array) -> Array:
    """Return the work on each of the motions x ↦ shift + turn x."""
    motion = Function(work.function_space().dual())
    shift = Constant(shifts[0])
    turn = Constant(turns[0])
    x = ufl.SpatialCoordinate(motion.function_space().mesh())
    totals = []
    for values in zip(shifts, turns, strict=True):
        shift.assign(values[0])
        turn.assign(values[1])
        motion.interpolate(shift + turn * x)
        totals.append(work.dat.data_ro @ motion.dat.data_ro)
    return motion.comm.allreduce(np.array(totals))


def _facets(solid: Solid, name: str, groups: GroupsLike) -> Mask:
    if isinstance(groups, str) and groups == EVERYWHERE:
        return ~is_inside(solid.mesh)
    return in_groups(solid.mesh, facet_groups(name, groups, solid.mesh))
