"""The extension theorem, and the geometric basis that follows from it.

See Berchenko-Kogan and Gawlik, "Finite element spaces of double forms", sections 4 and 5.1.
"""

from collections.abc import Sequence
from functools import cache

from fiat_doubleforms.algebra.arguments import integer, natural
from fiat_doubleforms.algebra.double_form import DoubleForm, collect
from fiat_doubleforms.algebra.existence import require_few_terms, require_space
from fiat_doubleforms.algebra.multiindex import MultiIndex, increasing
from fiat_doubleforms.algebra.vanishing_trace import restrict, vanishing_trace_basis


def extend(form: DoubleForm, m: int) -> DoubleForm:
    """Extend a form with vanishing trace from the simplex T^n to R^(n+1).

    Parameters
    ----------
    form
        A homogeneous form on R^(n+1), standing for its trace on T^n. That trace must lie in
        summand `m` and vanish on the boundary of T^n.
    m
        The summand.

    Returns
    -------
    DoubleForm
        The homogeneous form in summand `m` that the extension theorem gives. It has the same trace
        on T^n, and no trace on any coordinate hyperplane.
    """
    m = integer("m", m)
    p = form.p
    q = form.q
    degree = _homogeneous_degree(form)
    simplex = tuple(range(natural("The dimension of the form", form.dim, least=1)))
    trace = restrict(form, simplex)
    if not trace:
        return trace
    form = form.project(m)
    if restrict(form, simplex) != trace:
        raise ValueError(
            f"The trace of the form on the simplex is not in summand m = {m}. "
            "Extend each of its parts form.project(m) with its own m."
        )
    for vertex in simplex if form.dim > 1 else ():
        if restrict(form, simplex[:vertex] + simplex[vertex + 1 :]):
            raise ValueError(
                f"The trace of the form does not vanish on the facet λ{vertex} = 0; "
                "only forms with vanishing trace have an extension."
            )
    if (degree, m) == (0, q):
        raise ValueError(
            f"No extension exists for degree 0 with m = q = {q}: the form is a constant "
            f"{p + q}-form, and the theorem's constant is zero. Use degree 1 or more."
        )

    # φ' = (-1)^(p+q) C^-1 (Φ*)^-1 u_N ⋆^-1 d_L d_R (u_N^-1 ⋆_S Φ* φ), with u_N = u_0 ⋯ u_n.
    constant = (2 * degree + p + m + 1) * (2 * degree + q - m)
    dual = _times_coordinates(_to_sphere(form).sphere_star(), -1)
    potential = dual.derivative_left().derivative_right()
    star_squared = (-1) ** (p * (form.dim - p) + q * (form.dim - q))
    on_sphere = _times_coordinates(potential.hodge_star(), 1)
    return _from_sphere(on_sphere) * ((-1) ** (p + q) * star_squared) / constant


def local_extension(form: DoubleForm, m: int, face: Sequence[int], n: int) -> DoubleForm:
    """Extend a form with vanishing trace from a face to the n-simplex.

    `form` is as for `extend`, with one coordinate for each vertex in `face`. The result is in the
    barycentric coordinates of the n-simplex. It has no trace on faces that do not contain `face`.
    """
    vertices = tuple(face)
    if len(vertices) != form.dim or list(vertices) != sorted({*vertices} & {*range(n + 1)}):
        raise ValueError(
            f"The face must be {form.dim} increasing vertices from 0 to {n}, not {face}."
        )
    return _relabel(extend(form, m), vertices, n)


def geometric_basis(
    n: int, degree: int, p: int, q: int, m: int | Sequence[int]
) -> dict[MultiIndex, list[DoubleForm]]:
    """Return the basis of P_degree Λ^{p,q}_m on the n-simplex that consists of local extensions.

    The keys are the faces that carry basis forms, as increasing tuples of vertices, lowest
    dimension first. The forms are homogeneous in the n + 1 barycentric coordinates.
    """
    chosen = require_space(n, degree, p, q, m)
    require_few_terms(n, degree, p, q)
    return {
        face: [_relabel(form, face, n) for form in forms]
        for dim in range(n + 1)
        if (forms := [form for each in chosen for form in _extended(dim, degree, p, q, each)])
        for face in increasing(n + 1, dim + 1)
    }


@cache
def _extended(n: int, degree: int, p: int, q: int, m: int) -> tuple[DoubleForm, ...]:
    basis = vanishing_trace_basis(n, degree, p, q, m)
    # The exceptional space exists only inside the cell, from where nothing needs extending.
    return tuple(basis if (degree, m) == (0, q) else (extend(form, m) for form in basis))


def _homogeneous_degree(form: DoubleForm) -> int:
    degrees = {sum(exponents) for exponents, _, _ in form.terms}
    if len(degrees) > 1:
        raise ValueError(
            f"The form has terms of degrees {sorted(degrees)}, but must be homogeneous. "
            "Multiply the lower terms by powers of λ0 + ... + λn, which is 1 on the simplex."
        )
    return max(degrees, default=0)


def _to_sphere(form: DoubleForm) -> DoubleForm:
    """Apply Φ*, which puts λ_i = u_i² and dλ_i = 2 u_i du_i."""
    scale = 2 ** (form.p + form.q)
    summation = (
        ((tuple(2 * a + (i + j).count(v) for v, a in enumerate(e)), i, j), c * scale)
        for (e, i, j), c in form.terms.items()
    )
    return collect(form.dim, form.p, form.q, summation)


def _from_sphere(form: DoubleForm) -> DoubleForm:
    """Invert Φ* on a form that is even and divisible by every coordinate."""
    scale = 2 ** (form.p + form.q)
    summation = (
        ((tuple((a - (i + j).count(v)) // 2 for v, a in enumerate(e)), i, j), c / scale)
        for (e, i, j), c in form.terms.items()
    )
    return collect(form.dim, form.p, form.q, summation)


def _times_coordinates(form: DoubleForm, power: int) -> DoubleForm:
    summation = (((tuple(a + power for a in e), i, j), c) for (e, i, j), c in form.terms.items())
    return collect(form.dim, form.p, form.q, summation)


def _relabel(form: DoubleForm, face: MultiIndex, n: int) -> DoubleForm:
    """Read the coordinates of `form` as the barycentric coordinates of `face` in an n-simplex."""

    def spread(exponents: MultiIndex) -> MultiIndex:
        return tuple(exponents[face.index(v)] if v in face else 0 for v in range(n + 1))

    summation = (
        ((spread(e), tuple(face[i] for i in left), tuple(face[j] for j in right)), c)
        for (e, left, right), c in form.terms.items()
    )
    return collect(n + 1, form.p, form.q, summation)
