"""Harmonic fields and decompositions of the de Rham and the elasticity complex."""

import doctest

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner, sym
from firedrake.adjoint import continue_annotation, pause_annotation
from gmsh_files import BAR_3D, saved
from holed_meshes import body, holed, random_field
from sample_meshes import moved, sphere

from finat_glue import DeRhamComplex, ElasticityComplex, derivative_form, read_gmsh
from finat_glue.complexes import de_rham, elasticity


def counts(sequence, number=None):
    return [len(sequence.harmonic_fields(k)) for k in range(number or len(sequence.spaces))]


def products(fields):
    """Return the matrix of the L² products."""
    space = fields[0].function_space()
    measure = dx(space.mesh(), degree=4)
    mass = fd.assemble(inner(fd.TrialFunction(space), fd.TestFunction(space)) * measure).petscmat
    vectors = []
    for field in fields:
        with field.dat.vec_ro as vector:
            vectors.append(vector.copy())
    return np.array([[image.dot(x) for x in vectors] for image in (mass @ y for y in vectors)])


def check_decomposition(sequence, k, tolerance=1e-10):
    """Return the squared norms of the three parts of a random field."""
    field = random_field(sequence.spaces[k])
    parts = sequence.decompose(field, k)
    assert np.allclose(sum(part.dat.data_ro for part in parts), field.dat.data_ro)
    table = products(parts)
    assert abs(table - np.diag(np.diag(table))).max() < tolerance * table.trace()
    return np.diag(table)


def largest(form, bcs=()):
    with fd.assemble(form, bcs=bcs).dat.vec_ro as vector:
        return vector.norm(fd.PETSc.NormType.NORM_INFINITY)


@pytest.mark.parametrize("module", [de_rham, elasticity])
def test_the_docstrings(module):
    result = doctest.testmod(module)
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize("name", ["sieve", "two strips", "tunnel", "cavity"])
def test_harmonic_forms_number_the_betti_numbers(name):
    mesh, betti = body(name)
    assert counts(DeRhamComplex(mesh, 1)) == betti
    assert counts(DeRhamComplex(mesh, 1, essential="on_boundary")) == betti[::-1]


@pytest.mark.parametrize(
    ("name", "degree", "expected"),
    [
        ("sieve", 1, [3, 18, 0]),
        ("two strips", 1, [6, 0, 0]),
        ("tunnel", 0, [6, 6, 0, 0]),
        ("cavity", 0, [6, 0, 6, 0]),
        ("loop in 4D", 0, [10, 10]),
    ],
)
def test_harmonic_strains_number_the_rigid_motions_times_those(name, degree, expected):
    mesh, betti = body(name)
    assert counts(ElasticityComplex(mesh, degree), len(expected)) == expected
    clamped = ElasticityComplex(mesh, degree, essential="on_boundary")
    motions = expected[0] // betti[0]
    assert counts(clamped, len(expected)) == [motions * b for b in betti[::-1]][: len(expected)]


@pytest.mark.parallel([1, 3])
def test_the_parts_of_a_one_form():
    mesh, _ = body("sieve")
    forms = DeRhamComplex(mesh, 1)
    harmonic = forms.harmonic_fields(1)
    assert np.allclose(products(harmonic), np.eye(6), atol=1e-12)
    assert check_decomposition(forms, 1).min() > 0.01

    potential = random_field(fd.FunctionSpace(mesh, "CG", 1))
    # The adjoint of the curl gives a field that is orthogonal to all closed ones.
    test = fd.TestFunction(forms.spaces[1])
    stream = random_field(fd.FunctionSpace(mesh, "DG", 0))
    rest = fd.assemble(stream * fd.curl(test) * dx).riesz_representation(
        "L2", solver_options={"solver_parameters": {"ksp_type": "preonly", "pc_type": "lu"}}
    )
    exact = fd.Function(forms.spaces[1]).interpolate(grad(potential))
    field = fd.Function(forms.spaces[1]).assign(exact + 2 * harmonic[3] + rest)
    expected = exact.dat.data_ro, 2 * harmonic[3].dat.data_ro, rest.dat.data_ro
    assert np.allclose([part.dat.data_ro for part in forms.decompose(field)], expected, atol=1e-10)


@pytest.mark.parallel([1, 3])
def test_the_parts_of_a_strain():
    mesh, _ = body("annulus")
    strains = ElasticityComplex(mesh, 1)
    V, S, U = strains.spaces
    x, y = fd.SpatialCoordinate(mesh)
    turn = fd.Function(V).interpolate(fd.as_vector([1 - y, x]))
    assert np.allclose(strains.decompose(turn).harmonic.dat.data_ro, turn.dat.data_ro, atol=1e-11)

    inside = fd.DirichletBC(U, 0, "on_boundary")
    exact, harmonic, rest = strains.decompose(random_field(S))
    for part, is_compatible, is_balanced in ((exact, 1, 0), (harmonic, 1, 1), (rest, 0, 1)):
        incompatibility = largest(derivative_form(part, fd.TestFunction(U), "both"), inside)
        force = largest(inner(part, sym(grad(fd.TestFunction(V)))) * dx)
        assert incompatibility < 1e-10 if is_compatible else incompatibility > 1e-3
        assert force < 1e-10 if is_balanced else force > 1e-3
    strain = fd.Function(S).interpolate(sym(grad(random_field(V))))
    assert np.allclose(strains.decompose(strain).exact.dat.data_ro, strain.dat.data_ro, atol=1e-10)


@pytest.mark.parametrize(
    ("kind", "degree", "name", "k"),
    [
        (DeRhamComplex, 1, "cavity", 2),
        (DeRhamComplex, 1, "loop in 4D", 1),
        (ElasticityComplex, 0, "tunnel", 1),
        (ElasticityComplex, 0, "cavity", 2),
    ],
)
def test_decompositions_in_space(kind, degree, name, k):
    assert check_decomposition(kind(body(name)[0], degree), k).min() > 1e-4


@pytest.mark.parallel([1, 3])
def test_named_groups(tmp_path):
    mesh = read_gmsh(saved(tmp_path, BAR_3D))
    forms = DeRhamComplex(mesh, 1, essential=["wall", "end"])
    assert counts(forms) == [0, 1, 0, 0]
    # Between two electrodes, the field in a bar of volume 2 is uniform.
    (field,) = forms.harmonic_fields(1)
    uniform = fd.Function(forms.spaces[1]).assign(fd.Constant([1, 0, 0]))
    assert abs(products([field, uniform])[0, 1]) == pytest.approx(2**0.5, rel=1e-12)
    check_decomposition(forms, 1)
    assert counts(DeRhamComplex(mesh, 1, essential=["wall", "middle", 2])) == [0, 2, 0, 0]
    assert counts(ElasticityComplex(mesh, 0, essential="wall")) == [0, 0, 0, 0]
    assert counts(ElasticityComplex(mesh, 0, essential=["wall", "end"])) == [0, 6, 0, 0]
    with pytest.raises(ValueError, match=r"no group of facets 'roof'. Its groups are 1 \(wall\)"):
        DeRhamComplex(mesh, 1, essential="roof")
    with pytest.raises(ValueError, match="cannot clamp facets inside"):
        ElasticityComplex(mesh, 0, essential="middle")


@pytest.mark.parallel(3)
def test_a_rank_with_no_cells():
    mesh = fd.UnitSquareMesh(1, 1)
    assert counts(DeRhamComplex(mesh, 1, essential=[1, 2])) == [0, 1, 0]
    assert counts(ElasticityComplex(mesh, 1)) == [3, 0, 0]
    check_decomposition(ElasticityComplex(mesh, 1), 1)


def test_curved_cells():
    bent = moved(body("annulus")[0], lambda x: [x[0] + x[1] ** 2 / 5, x[1]], degree=2)
    assert len(DeRhamComplex(bent, 1).harmonic_fields(1)) == 1


@pytest.mark.parametrize("kind", [DeRhamComplex, ElasticityComplex])
def test_units_and_a_mesh_that_moves(kind):
    mesh = holed([3, 3], 2)
    sequence = kind(mesh, 1)
    shares = []
    for factors in (1, 1e-9, 1e16, [1e-7, 1e-9]):
        mesh.coordinates.dat.data[:] *= factors
        harmonic = sequence.harmonic_fields(1)
        assert np.allclose(products(harmonic), np.eye(len(harmonic)), atol=1e-7)
        squares = check_decomposition(sequence, 1, 1e-7)
        shares.append(squares / squares.sum())
    assert np.allclose(shares[1:3], shares[0], rtol=1e-9)
    assert not np.allclose(shares[3], shares[0], rtol=1e-2)


def test_bending_a_slender_beam_is_no_rigid_motion():
    assert counts(ElasticityComplex(fd.RectangleMesh(3000, 1, 3000, 1), 1), 1) == [3]


@pytest.mark.parametrize(("wrong", "found"), [(0, "more"), (2, "1")])
def test_the_spectrum_must_confirm_the_count(wrong, found):
    forms = DeRhamComplex(body("annulus")[0], 1)
    forms._betti_numbers = [1, wrong, 0]
    with pytest.raises(fd.ConvergenceError, match=f"gives {wrong} harmonic .* has {found} zeros"):
        forms.harmonic_fields(1)


def test_a_gap_that_round_off_hides_is_refused():
    flat = holed([3, 3], 2, scale=np.array([1, 1e-6]))
    with pytest.raises(fd.ConvergenceError, match="flat"):
        ElasticityComplex(flat, 1).harmonic_fields(1)


def test_bad_input():
    mesh, _ = body("annulus")
    forms = DeRhamComplex(mesh, 1)
    field = fd.Function(forms.spaces[1])
    elsewhere = fd.Function(DeRhamComplex(body("sieve")[0], 1).spaces[1])
    broken = fd.Function(forms.spaces[1])
    broken.dat.data[0] = np.nan
    cases = {
        "degree must be an integer of at least 1": lambda: DeRhamComplex(mesh, 0),
        "degree must be an integer of at least 0": lambda: ElasticityComplex(mesh, -1),
        "needs a Firedrake mesh": lambda: DeRhamComplex(forms.spaces[0], 1),
        "not of interval": lambda: DeRhamComplex(fd.UnitIntervalMesh(2), 1),
        "not of quadrilateral": lambda: DeRhamComplex(
            fd.UnitSquareMesh(1, 1, quadrilateral=True), 1
        ),
        "no group of facets 7": lambda: DeRhamComplex(fd.UnitSquareMesh(1, 1), 1, essential=7),
        "not periodic": lambda: ElasticityComplex(fd.PeriodicUnitSquareMesh(3, 3), 1),
        "as many coordinates": lambda: ElasticityComplex(sphere(0), 1),
        "straight cells": lambda: ElasticityComplex(moved(mesh, lambda x: x, degree=2), 1),
        "spaces 0 to 2, not 3": lambda: forms.harmonic_fields(3),
        "k must be an integer": lambda: forms.harmonic_fields(-1),
        "only for k = 0 and 1": lambda: ElasticityComplex(body("loop in 4D")[0], 0).harmonic_fields(
            2
        ),
        "on another mesh": lambda: forms.decompose(elsewhere),
        "in none of the spaces": lambda: forms.decompose(mesh.coordinates),
        r"not in spaces\[2\]": lambda: forms.decompose(field, 2),
        "takes a Function": lambda: forms.decompose(2 * field),
        "NaN": lambda: forms.decompose(broken),
    }
    for message, call in cases.items():
        with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
            call()
    continue_annotation()
    try:
        with pytest.raises(NotImplementedError, match="pyadjoint"):
            forms.decompose(field)
    finally:
        pause_annotation()
