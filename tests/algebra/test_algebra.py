"""The paper's identities, in exact arithmetic on seeded random forms."""

import pickle
from fractions import Fraction
from math import comb

import numpy as np
import pytest
import sympy
from exact_forms import random_form, values
from spaces import single_summands

from fiat_doubleforms import DoubleForm, interior_dimension, space_dimension, summands
from fiat_doubleforms.algebra.double_form import monomial
from fiat_doubleforms.algebra.multiindex import increasing
from fiat_doubleforms.algebra.vanishing_trace import independent

pytestmark = pytest.mark.quick

s = DoubleForm.bianchi_sum
s_star = DoubleForm.bianchi_adjoint
d_left = DoubleForm.derivative_left
d_right = DoubleForm.derivative_right
k_left = DoubleForm.koszul_left
k_right = DoubleForm.koszul_right
star = DoubleForm.hodge_star
tau = DoubleForm.transpose

DEGREE = 2
KINDS = [(n, p, q) for n in range(1, 6) for p in range(n + 1) for q in range(n + 1)]


@pytest.fixture(params=KINDS, ids=str)
def form(request):
    return random_form(*request.param, DEGREE)


def test_bianchi_commutator(form):
    assert s(s_star(form)) - s_star(s(form)) == form * (form.p - form.q)


def test_summands_are_the_eigenspaces(form):
    valid = summands(form.dim, form.p, form.q)
    assert form.project(tuple(valid)) == form
    for m in valid:
        part = form.project(m)
        assert s_star(s(part)) == part * (m * (m + form.p - form.q + 1))
        assert [part.project(k) for k in valid] == [part * int(k == m) for k in valid]


def test_operators_move_summands_as_the_paper_says(form):
    for m in summands(form.dim, form.p, form.q):
        part = form.project(m)
        dual = m + form.p - form.q
        images = [
            (tau(part), dual),
            (star(part), dual),
            (s(part), m - 1),
            (s_star(part), m + 1),
            (k_left(k_right(part)), m),
            (d_left(d_right(part)), m),
        ]
        assert all(image.project(k) == image for image, k in images)


def test_koszul_commutators(form):
    assert k_left(s(form)) + s(k_left(form)) == k_right(form)
    assert k_right(s_star(form)) + s_star(k_right(form)) == k_left(form)
    assert not k_left(s_star(form)) + s_star(k_left(form))
    assert not k_right(s(form)) + s(k_right(form))
    assert k_left(k_right(form)) == k_right(k_left(form))


def test_derivative_commutators(form):
    assert d_left(s_star(form)) + s_star(d_left(form)) == d_right(form)
    assert d_right(s(form)) + s(d_right(form)) == d_left(form)
    assert not d_left(s(form)) + s(d_left(form))
    assert not d_left(d_left(form))
    assert d_left(d_right(form)) == d_right(d_left(form))
    assert d_left(k_right(form)) - k_right(d_left(form)) == s(form)
    assert d_right(k_left(form)) - k_left(d_right(form)) == s_star(form)
    assert d_left(k_left(form)) + k_left(d_left(form)) == form * (DEGREE + form.p)


@pytest.mark.parametrize("space", single_summands(3) + single_summands(4), ids=str)
def test_constant_of_koszul_koszul_d_d(space):
    dim, p, q, m, _ = space
    form = k_left(k_right(random_form(dim + 1, p + 1, q + 1, 1, size=30).project(m)))
    assert form
    assert k_left(k_right(d_left(d_right(form)))) == form * ((3 + p + m) * (3 + q - m - 1))


def test_hodge_stars(form):
    n = form.dim
    p = form.p
    q = form.q
    assert star(star(form)) == form * (-1) ** (p * (n - p) + q * (n - q))
    assert star(s(form)) == s_star(star(form)) * (-1) ** (p + q + 1)
    assert tau(star(form)) == star(tau(form))
    assert form.sphere_star() == k_left(k_right(star(form))) * (-1) ** (p + q)
    constant = random_form(n, p, q, 0)
    norm_squared = sum(c * c for c in constant.terms.values())
    assert star(constant.double_wedge(star(constant))).terms == {((0,) * n, (), ()): norm_squared}


def test_bianchi_sum_is_a_derivation(form):
    other = random_form(form.dim, 1, 1, 1)
    second = form.double_wedge(s(other)) * (-1) ** (form.p + form.q)
    assert s(form.double_wedge(other)) == s(form).double_wedge(other) + second


def test_wedge_map_and_inclusion(form):
    p = form.p
    q = form.q
    wedged = form.wedge_map()
    assert wedged.include(p, q) == form.project(q) * comb(p + q, p)
    assert s(form).wedge_map() == wedged * ((-1) ** p * q)
    if q:
        assert s(wedged.include(p, q)) == wedged.include(p + 1, q - 1) * ((-1) ** p * (p + 1))


@pytest.mark.parametrize(("p", "q"), [(1, 1), (2, 1), (1, 2), (2, 2)])
def test_pullback_is_natural(p, q):
    form = random_form(3, p, q, 1)
    curved = [random_form(3, 0, 0, 2, seed, size=2) for seed in range(3)]
    affine = [random_form(3, 0, 0, 1, seed) for seed in range(3)]
    assert form.pullback(curved)
    assert s(form).pullback(curved) == s(form.pullback(curved))
    assert form.project(1).pullback(curved) == form.pullback(curved).project(1)
    assert d_right(form).pullback(affine) == d_right(form.pullback(affine))


def test_trace_by_hand():
    form = DoubleForm(3, 1, 1, {((1, 0, 0), (0,), (2,)): 1})
    # On the edge from vertex 0 to vertex 2, x0 = 1 - t and x2 = t.
    assert form.trace((0, 2)).terms == {((0,), (0,), (0,)): -1, ((1,), (0,), (0,)): 1}
    assert not form.trace((1, 2))
    assert monomial((2, 0)).trace((0,)).terms == {((), (), ()): 1}


@pytest.mark.parametrize(("n", "p", "q"), KINDS)
def test_dimension_formula_is_the_rank_of_the_projection(n, p, q):
    basis = [monomial((0,) * n, i, j) for i in increasing(n, p) for j in increasing(n, q)]
    for m in range(q + 2):
        rank = len(independent([form.project(m) for form in basis]))
        assert space_dimension(n, 2, p, q, m) == rank * comb(n + 2, 2)
        assert (rank > 0) == (m in summands(n, p, q))


def test_interior_dimensions_of_curvature_tensors():
    counts = [[interior_dimension(n, r, 2, 2, 0) for n in (2, 3, 4, 5)] for r in range(3)]
    assert counts == [[1, 2, 0, 0], [3, 12, 10, 0], [6, 36, 60, 30]]


def test_terms_are_returned_without_zeros_and_cannot_be_changed():
    term = ((1, 0), (0,), (1,))
    form = DoubleForm(2, 1, 1, {term: Fraction(1, 2), ((0, 0), (1,), (1,)): 0})
    form.terms.clear()
    assert form.terms == {term: Fraction(1, 2)}
    assert {form} == {pickle.loads(pickle.dumps(form))}


def test_printing():
    terms = {((2, 1, 0), (0, 1), (2,)): Fraction(-1, 2), ((0, 0, 0), (1, 2), (0,)): 1}
    form = DoubleForm(3, 2, 1, terms)
    assert repr(form) == "<(2,1)-form on R^3: -1/2 x0^2 x1 dx0∧dx1 ⊗ dx2 + dx1∧dx2 ⊗ dx0>"
    assert form._repr_latex_() == (
        r"$-\tfrac{1}{2}\, x_{0}^{2}\, x_{1}\, dx_{0} \wedge dx_{1} \otimes dx_{2}"
        r" + dx_{1} \wedge dx_{2} \otimes dx_{0}$"
    )
    assert str(form * 0) == "0"


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({((0, 0), (0, 1), (0,)): 0.5}, "exact"),
        ({((0, 0), (1, 0), (0,)): 1}, "I must be 2 increasing"),
        ({((0, 0), (0, 1), (2,)): 1}, "J must be 1 increasing indices from 0 to 1"),
        ({((0,), (0, 1), (0,)): 1}, "2 exponents"),
        ({((0, -1), (0, 1), (0,)): 1}, "none negative"),
        ({((0, 0), (0, 1)): 1}, "three tuples"),
    ],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        DoubleForm(2, 2, 1, terms)


def test_mismatched_operands_are_refused():
    form = random_form(2, 1, 1, 1)
    with pytest.raises(ValueError, match="same"):
        form + random_form(2, 1, 0, 1)
    with pytest.raises(ValueError, match="Cannot multiply"):
        form.double_wedge(random_form(3, 1, 0, 1))
    with pytest.raises(ValueError, match=r"Only a \(2,0\)-form"):
        form.include(1, 1)
    with pytest.raises(ValueError, match="distinct vertices"):
        form.trace((0, 0))
    with pytest.raises(ValueError, match="A map into"):
        form.pullback([form, form])


def test_values_products_and_sympy():
    form = random_form(3, 1, 2, 2)
    x0, x1, x2 = sympy.symbols("x:3")
    points = np.random.default_rng(0).normal(size=(4, 3))
    # The proxy of a 2-form in 3D has its components in the reverse order, the middle one negated.
    assert np.allclose(form.evaluate(points)[..., ::-1] * [1, -1, 1], values(form, points))
    exact = [Fraction(1, 3), Fraction(2), Fraction(-5, 7)]
    at_it = form.sympy().subs(dict(zip((x0, x1, x2), exact, strict=True)))
    assert at_it == sympy.Matrix(form.evaluate(exact))
    polynomial = (1 - x0 / 3) * x2**2
    assert ((polynomial * form).sympy() - polynomial * form.sympy()).expand().is_zero_matrix
    assert form * polynomial == (polynomial * DoubleForm(3, 0, 0, {((0, 0, 0), (), ()): 1})) * form
    for bad in (sympy.sin(x0), x0 / 2.5, 1 / x1, sympy.Symbol("y"), sympy.sqrt(2)):
        with pytest.raises(ValueError, match="The algebra is exact"):
            form * bad
    with pytest.raises(ValueError, match="A point has 3 coordinates"):
        form.evaluate([1, 2])
