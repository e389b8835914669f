"""The extension theorem and the paper's tables."""

from fractions import Fraction
from functools import reduce
from itertools import combinations

import paper
import pytest
from exact_forms import random_form
from spaces import Space, single_summands

from fiat_doubleforms import (
    DoubleForm,
    extend,
    geometric_basis,
    interior_dimension,
    local_extension,
    space_dimension,
    vanishing_trace_basis,
)
from fiat_doubleforms.algebra.double_form import collect, monomial
from fiat_doubleforms.algebra.multiindex import increasing, shifted
from fiat_doubleforms.algebra.vanishing_trace import independent


def tensor(dim, left, right):
    """Return dλ_left ⊗ dλ_right for strings of the vertices i, j, k, l in any order."""
    origin = (0,) * dim
    factors = [monomial(origin, ("ijkl".index(v),), ()) for v in left]
    factors += [monomial(origin, (), ("ijkl".index(v),)) for v in right]
    return reduce(DoubleForm.double_wedge, factors)


def symmetric(dim, left, right):
    return (tensor(dim, left, right) + tensor(dim, right, left)) / 2


@pytest.mark.quick
def test_worked_example():
    assert extend(tensor(2, "j", "j"), 0).terms == {
        ((0, 0), (0,), (1,)): Fraction(-1, 2),
        ((0, 0), (1,), (0,)): Fraction(-1, 2),
    }


def test_counterexample_is_refused():
    area = 2 * (tensor(3, "j", "k") - tensor(3, "k", "j"))
    with pytest.raises(ValueError, match="degree 0 with m = q"):
        extend(area, 1)


@pytest.mark.parametrize(
    ("form", "m", "message"),
    [
        (tensor(3, "j", "j"), 0, "does not vanish on the facet λ0"),
        (monomial((0, 2, 1)), 0, "does not vanish on the facet λ0"),
        (monomial((1, 0, 0), (1,), (2,)), 0, "not in summand m = 0"),
        (tensor(2, "j", "j"), 3, "not in summand m = 3"),
        (monomial((1, 1)) + monomial((2, 1)), 0, "homogeneous"),
    ],
)
def test_forms_outside_the_theorem_are_refused(form, m, message):
    with pytest.raises(ValueError, match=message):
        extend(form, m)


def test_only_the_trace_matters():
    assert extend(-tensor(2, "i", "j"), 0) == extend(tensor(2, "j", "j"), 0)
    assert not extend(tensor(2, "i", "j") + tensor(2, "j", "j"), 0)


def cases(dims, degrees):
    spaces = [space for dim in dims for space in single_summands(dim)]
    return [(s, r) for s in spaces for r in degrees if (r, s.m) != (0, s.q)]


@pytest.mark.parametrize(
    ("space", "degree"), cases((1, 2, 3), (0, 1, 2)) + cases([4], [0]), ids=str
)
def test_extension_theorem(space, degree):
    n, p, q, m, _ = space
    basis = vanishing_trace_basis(n, degree, p, q, m)
    assert len(basis) == interior_dimension(n, degree, p, q, m)
    assert len(independent([form.trace() for form in basis])) == len(basis)
    form = sum((f * (i + 1) for i, f in enumerate(basis)), DoubleForm(n + 1, p, q, {}))
    extension = extend(form, m)
    assert extension.trace() == form.trace()
    assert extension.project(m) == extension
    for exponents, left, right in extension.terms:
        assert sum(exponents) == degree
        assert all(exponents[v] or v in left + right for v in range(n + 1))
    if p:
        unit_sum = {((0,) * (n + 1), (v,), ()): 1 for v in range(n + 1)}
        invisible = DoubleForm(n + 1, 1, 0, unit_sum).double_wedge(
            random_form(n + 1, p - 1, q, degree)
        )
        assert extend(form + invisible, m) == extension


@pytest.mark.parametrize(("p", "q", "m"), paper.DIMENSIONS)
def test_table_of_dimensions_by_rank(p, q, m):
    for n in range(1, 7):
        origin = (0,) * n
        terms = [monomial(origin, i, j) for i in increasing(n, p) for j in increasing(n, q)]
        constants = [term.project(m) for term in terms]
        constants = [constants[i] for i in independent(constants)]
        # The trace on every facet, each tagged with its own monomial to stack them in one form.
        lifted = [
            collect(
                n + 1,
                p,
                q,
                [
                    (((0, *e), tuple(a + 1 for a in i), tuple(a + 1 for a in j)), c)
                    for (e, i, j), c in form.terms.items()
                ],
            )
            for form in constants
        ]
        traces = [
            collect(
                n,
                p,
                q,
                [
                    ((shifted(origin, 0, tag), i, j), c)
                    for tag, facet in enumerate(combinations(range(n + 1), n))
                    for (_, i, j), c in form.trace(facet).terms.items()
                ],
            )
            for form in lifted
        ]
        expected = paper.DIMENSIONS[p, q, m].get(n, 0)
        assert len(constants) - len(independent(traces)) == expected
        assert len(vanishing_trace_basis(n, 0, p, q, m)) == expected
        assert interior_dimension(n, 0, p, q, m) == expected


TABLE_OF_BASES = [
    (Space(1, 1, 1, 0), [symmetric(2, "i", "j")]),
    (Space(2, 2, 1, 0), [tensor(3, "ij", "k") - tensor(3, *o) for o in (("jk", "i"), ("ki", "j"))]),
    (
        Space(2, 2, 2, 0),
        [symmetric(3, "ij", "jk") + symmetric(3, "jk", "ki") + symmetric(3, "ki", "ij")],
    ),
    (
        Space(3, 2, 2, 0),
        [symmetric(4, "ij", "kl") - symmetric(4, *o) for o in (("ik", "lj"), ("il", "jk"))],
    ),
    (
        Space(3, 2, 2, 1),
        [tensor(4, a, b) - tensor(4, b, a) for a, b in (("ij", "kl"), ("ik", "lj"), ("il", "jk"))],
    ),
    (
        Space(3, 3, 1, 0),
        [tensor(4, "ijk", "l") - tensor(4, *o) for o in (("kjl", "i"), ("ikl", "j"), ("jil", "k"))],
    ),
]


@pytest.mark.parametrize(("space", "row"), TABLE_OF_BASES, ids=[str(s) for s, _ in TABLE_OF_BASES])
@pytest.mark.quick
def test_table_of_bases(space, row):
    assert [extend(form, space.m) for form in row] == row
    ours = geometric_basis(space.dim, 0, *space.pqm)[tuple(range(space.dim + 1))]
    assert len(ours) == len(row) == len(independent(row)) == len(independent(row + ours))


@pytest.mark.parametrize(("space", "degree"), cases((2, 3), (0, 1)), ids=str)
def test_geometric_basis_is_a_local_basis(space, degree):
    by_face = geometric_basis(space.dim, degree, *space.pqm)
    traces = [form.trace() for forms in by_face.values() for form in forms]
    assert len(independent(traces)) == len(traces) == space_dimension(space.dim, degree, *space.pqm)
    for face, forms in by_face.items():
        for facet in combinations(range(space.dim + 1), space.dim):
            assert all(bool(form.trace(facet)) == ({*face} <= {*facet}) for form in forms)


def test_local_extension():
    assert local_extension(tensor(2, "j", "j"), 0, (1, 3), 3) == -symmetric(4, "j", "l")
    with pytest.raises(ValueError, match="2 increasing vertices"):
        local_extension(tensor(2, "j", "j"), 0, (3, 1), 3)


def test_the_script_of_the_paper_notices_a_difference(monkeypatch):
    monkeypatch.setattr(paper, "DIMENSIONS", {})
    monkeypatch.setitem(paper.BASES, ((2, 2, 0), 2), ["01⊙12 +12⊙20 -20⊙01"])
    with pytest.raises(SystemExit, match="differs from the paper"):
        paper.main([])
