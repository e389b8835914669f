"""What a user gives a solid or a shell: numbers, vectors and groups, each brought into one form.

A message puts the name of an argument in backquotes, so that a command line can show its flag.
"""

from collections.abc import Callable, Iterable, Mapping
from math import nan
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from firedrake import (
    Cofunction,
    Constant,
    Function,
    FunctionSpace,
    Identity,
    MeshGeometry,
    as_matrix,
    as_vector,
)
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from pyadjoint import AdjFloat, no_annotations
from ufl.algorithms import extract_coefficients, extract_type
from ufl.classes import FacetNormal, GeometricQuantity, Zero
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from finat_glue.meshes.groups import groups_of, in_groups
from finat_glue.strata import label_values, stratum
from finat_glue.structures.facets import Groups, anywhere, with_facets
from finat_glue.structures.fields import at_nodes

Scalar: TypeAlias = Expr | float
Vector: TypeAlias = Expr | Iterable[Scalar]
#: One group or several, by number or name. A solid or a shell keeps a tuple of numbers.
GroupsLike: TypeAlias = Groups | Any
#: Products of a few numbers between these neither overflow nor vanish.
TINY = 1e-60
HUGE = 1e60
#: What varies inside the cells is checked on a lattice of this degree.
LATTICE = 4


def scalar(name: str, value: Any, mesh: MeshGeometry) -> Scalar:
    """Return a float or a UFL scalar."""
    if isinstance(value, np.ndarray) and not value.shape:
        value = value.item()
    if isinstance(value, AdjFloat):
        # As a number in a form, it would leave pyadjoint's tape.
        return Function(FunctionSpace(mesh, "R", 0)).assign(value)
    if isinstance(value, Real) and not isinstance(value, bool):
        return value if isinstance(value, float) else float(value)
    if not isinstance(value, Expr) or value.ufl_shape:
        raise ValueError(f"`{name}` needs a number or a UFL scalar, not {_described(value)}")
    return _on_mesh(name, value, mesh)


def vector(name: str, value: Any, mesh: MeshGeometry) -> Expr:
    """Return a UFL vector with a component for each coordinate."""
    dim = mesh.geometric_dimension
    given = value
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value) and len(value) == dim:
        entries = [scalar(name, each, mesh) for each in value]
        is_plain = all(isinstance(each, float) for each in entries)
        value = Constant(entries) if is_plain else as_vector(entries)
    if isinstance(value, Zero):
        # It would take the mesh out of the load's form.
        value = Constant(np.zeros(value.ufl_shape))
    if getattr(value, "ufl_shape", None) != (dim,) or not all(
        np.isfinite(each.values()).all() for each in extract_type(value, Constant)
    ):
        raise ValueError(f"`{name}` needs {dim} finite components, not {_described(given)}")
    return _on_mesh(name, value, mesh)


def strain(name: str, value: Any, mesh: MeshGeometry) -> Expr:
    """Return a 3 × 3 matrix. A scalar is the same in all directions, also across a plane body."""
    is_listed = isinstance(value, list | tuple | np.ndarray)
    entries = np.array(value, dtype=object) if is_listed else value
    shape = entries.shape if is_listed else getattr(value, "ufl_shape", None)
    if not shape:
        return as_expression(scalar(name, value, mesh)) * Identity(3)
    if shape not in ((3, 3), (mesh.geometric_dimension,) * 2):
        raise ValueError(f"`{name}` needs a scalar or a square matrix, not {_described(value)}")
    matrix = np.zeros((3, 3), dtype=object)
    for at in np.ndindex(shape):
        matrix[at] = as_expression(scalar(name, entries[at], mesh))
    return as_matrix(matrix.tolist())


def by_facets(
    name: str, given: Any, tidy: Callable[[str, Any, MeshGeometry], Any], mesh: MeshGeometry
) -> Any:
    """Return one tidy value, or a dictionary with one for each group's number, or None."""
    if not isinstance(given, Mapping):
        return None if given is None else tidy(name, given, mesh)
    pairs = [
        (group, tidy(name, value, mesh))
        for groups, value in given.items()
        for group in facet_groups(name, groups, mesh)
    ]
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"`{name}` names a group twice")
    return dict(pairs) or None


def by_cells(
    name: str,
    given: Any,
    tidy: Callable[[str, Any, MeshGeometry], Any],
    mesh: MeshGeometry,
    *,
    must_cover: bool,
) -> Any:
    """Return one tidy value. That of a dictionary by groups of cells is zero on the other cells."""
    if not isinstance(given, Mapping):
        return tidy(name, given, mesh)
    masks = [_in_cell_groups(name, groups, mesh) for groups in given]
    counts = sum(masks, np.zeros(mesh.cell_set.size))
    if anywhere(mesh, counts > 1):
        raise ValueError(f"the groups of `{name}` overlap; give each cell one value")
    if not given or (must_cover and anywhere(mesh, counts == 0)):
        raise ValueError(f"some cells have no `{name}`; {_known_cell_groups(mesh)}")
    terms = []
    for mask, value in zip(masks, given.values(), strict=True):
        indicator = Function(FunctionSpace(mesh, "DG", 0))
        indicator.dat.data[indicator.cell_node_map().values[:, 0]] = mask
        terms.append(indicator * as_expression(tidy(name, value, mesh)))
    return sum(terms[1:], terms[0])


def _in_cell_groups(name: str, given: Any, mesh: MeshGeometry) -> np.ndarray:
    names = groups_of(mesh, "cell")
    labels = label_values(mesh.topology_dm, CELL_SETS_LABEL)
    points = []
    for group in given if isinstance(given, tuple) else [given]:
        number = names.get(group) if names and isinstance(group, str) else group
        if isinstance(number, bool) or number not in labels:
            raise ValueError(
                f"`{name}` takes groups of cells, and {group!r} is none; {_known_cell_groups(mesh)}"
            )
        points += stratum(mesh.topology_dm, CELL_SETS_LABEL, number).tolist()
    return np.isin(mesh.cell_closure[: mesh.cell_set.size, -1], points)


def _known_cell_groups(mesh: MeshGeometry) -> str:
    listed = groups_of(mesh, "cell") or label_values(mesh.topology_dm, CELL_SETS_LABEL)
    return f"the groups of cells are {listed}"


def as_expression(value: Scalar) -> Expr:
    """A number in a form would need kernels of its own."""
    return value if isinstance(value, Expr) else Constant(float(value))


def facet_groups(name: str, given: Any, mesh: MeshGeometry) -> Groups:
    """Return the numbers of one group or several, which must exist. Collective."""
    if given is None:
        return ()
    names = groups_of(mesh, "facet")
    labels = label_values(mesh.topology_dm, FACE_SETS_LABEL)
    numbers = set()
    for group in given if np.iterable(given) and not isinstance(given, str) else [given]:
        number = names.get(group) if names and isinstance(group, str) else group
        is_number = isinstance(number, Integral) and not isinstance(number, bool)
        if not (is_number and number in labels and anywhere(mesh, in_groups(mesh, [number]))):
            raise ValueError(
                f"`{name}` takes groups, and {group!r} is among those that have no facets; "
                f"{known_groups(mesh)}"
            )
        numbers.add(int(number))
    return tuple(sorted(numbers))


def known_groups(mesh: MeshGeometry) -> str:
    """Return the groups of facets, for a message. Collective."""
    names = groups_of(mesh, "facet")
    listed = label_values(mesh.topology_dm, FACE_SETS_LABEL) if names is None else names
    return f"the groups are {listed}"


def overlap(mesh: MeshGeometry, conditions: Iterable[Groups]) -> bool:
    """Return whether some facet has two of the conditions, each of which is on some groups."""
    return anywhere(mesh, np.sum([in_groups(mesh, each) for each in conditions], axis=0) > 1)


def require_counted_once(name: str, groups: Groups, mesh: MeshGeometry) -> None:
    """But for our own named groups, a measure integrates once for each group of a facet."""
    if groups_of(mesh, "facet") is None and overlap(mesh, zip(groups)):
        raise ValueError(f"give `{name}` groups that do not overlap, or some facets count twice")


def require_facet_load(name: str, load: Expr | None, loaded: Groups, mesh: MeshGeometry) -> None:
    """Raise a ValueError unless the load and its groups fit each other."""
    if bool(loaded) != (load is not None):
        raise ValueError(f"`loaded` and `{name}` go together; {known_groups(mesh)}")
    require_counted_once("loaded", loaded, mesh)
    if loaded and extract_type(load, FacetNormal) and with_facets(mesh, loaded, inside=True):
        raise ValueError(
            "`loaded` has facets inside the body, where a load along the normal has no direction; "
            f"give `{name}` by its components"
        )


def require_finite_load(load: Cofunction) -> None:
    """Only here does it show whether a field is finite where it acts."""
    with load.dat.vec_ro as values:
        if not np.isfinite(values.norm()):
            raise ValueError("a load or a displacement is not finite: it holds NaN or infinity")


def require_positive(name: str, value: Scalar) -> None:
    """Raise a ValueError unless a value is positive and finite everywhere."""
    require_between(value, TINY, HUGE, f"{name} must be positive and finite, not {{}}")


@no_annotations
def require_between(value: Scalar, low: float, high: float, message: str) -> None:
    """Raise a ValueError, with a value in the braces, unless all lie strictly between the bounds.

    It is collective if the value lives on a mesh.
    """
    meshes = extract_domains(value) if isinstance(value, Expr) else ()
    if meshes:
        is_by_cell = not extract_type(value, GeometricQuantity) and not any(
            each.ufl_element().embedded_superdegree for each in extract_coefficients(value)
        )
        values = at_nodes(value, 0 if is_by_cell else LATTICE).dat.data_ro.real
    else:
        try:
            values = np.real([value((0,)) if isinstance(value, Expr) else value])
        except (ArithmeticError, ValueError):
            values = np.array([nan])
    wrong = values[~((low < values) & (values < high))][:1].tolist()
    for each in meshes[0].comm.allreduce(wrong) if meshes else wrong:
        raise ValueError(message.format(f"{each:.12g}"))


def is_uniform(value: Scalar) -> bool:
    """Return whether a value is known to be the same everywhere."""
    return not isinstance(value, Expr) or (
        not extract_type(value, GeometricQuantity)
        and all(each.ufl_element().family() == "Real" for each in extract_coefficients(value))
    )


def _on_mesh(name: str, value: Expr, mesh: MeshGeometry) -> Expr:
    if any(each is not mesh for each in extract_domains(value)):
        raise ValueError(f"`{name}` lives on another mesh; make it on that of the structure")
    return value


def _described(value: object) -> str:
    if isinstance(value, Constant):
        return str(value)
    return f"one of shape {value.ufl_shape}" if isinstance(value, Expr) else repr(value)
