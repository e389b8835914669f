"""The tables and the examples of Berchenko-Kogan and Gawlik's paper, computed exactly.

It prints the dimensions of the constant forms with vanishing trace, the bases at degree 0, and the
steps of the worked extension. Each is compared with the paper, and a difference ends the run with
an error. It needs no Firedrake.
"""

import argparse
from collections.abc import Iterator, Sequence
from functools import reduce

import sympy

from fiat_doubleforms import DoubleForm, extend, geometric_basis, vanishing_trace_basis

#: The paper's table of dimensions: for each (p, q, m), the entries that are not zero, by n.
DIMENSIONS = {
    (1, 1, 0): {1: 1},
    (2, 1, 0): {2: 2},
    (2, 2, 0): {2: 1, 3: 2},
    (2, 2, 1): {3: 3},
    (3, 1, 0): {3: 3},
    (3, 2, 0): {3: 3, 4: 5},
    (3, 2, 1): {4: 4},
    (4, 1, 0): {4: 4},
    (3, 3, 0): {3: 1, 4: 5, 5: 5},
    (3, 3, 1): {4: 6, 5: 9},
    (4, 2, 0): {4: 6, 5: 9},
    (3, 3, 2): {5: 5},
    (4, 2, 1): {5: 5},
    (5, 1, 0): {5: 5},
}
#: Its table of bases, by (p, q, m) and n. Here 01⊗2 is dλ0 ∧ dλ1 ⊗ dλ2 and ⊙ is symmetric.
BASES = {
    ((1, 1, 0), 1): ["0⊙1"],
    ((2, 1, 0), 2): ["01⊗2 -12⊗0", "01⊗2 -20⊗1"],
    ((2, 2, 0), 2): ["01⊙12 +12⊙20 +20⊙01"],
    ((2, 2, 0), 3): ["01⊙23 -02⊙31", "01⊙23 -03⊙12"],
    ((2, 2, 1), 3): ["01⊗23 -23⊗01", "02⊗31 -31⊗02", "03⊗12 -12⊗03"],
    ((3, 1, 0), 3): ["012⊗3 -213⊗0", "012⊗3 -023⊗1", "012⊗3 -103⊗2"],
}


def read(text: str, n: int) -> DoubleForm:
    """Return a form on the n-simplex that is written as in `BASES`."""

    def wedge(digits: str) -> DoubleForm:
        factors = (DoubleForm(n + 1, 1, 0, {((0,) * (n + 1), (int(i),), ()): 1}) for i in digits)
        return reduce(DoubleForm.double_wedge, factors)

    def term(word: str) -> DoubleForm:
        left, right = word.lstrip("+-").replace("⊙", "⊗").split("⊗")
        form = (-1 if word[0] == "-" else 1) * wedge(left).double_wedge(wedge(right).transpose())
        return (form + form.transpose()) / 2 if "⊙" in word else form

    return reduce(DoubleForm.__add__, map(term, text.split()))


def rank(forms: Sequence[DoubleForm]) -> int:
    return sympy.Matrix([list(form.sympy()) for form in forms]).rank()


def dimensions() -> Iterator[tuple[str, bool]]:
    yield "Constant forms with vanishing trace on the n-simplex\n(p, q, m)  n = 0 1 2 3 4 5 6", True
    for space, listed in DIMENSIONS.items():
        counts = [len(vanishing_trace_basis(n, 0, *space)) for n in range(7)]
        line = f"{space}      {' '.join(str(count or '.') for count in counts)}"
        yield line, counts == [listed.get(n, 0) for n in range(7)]


def bases() -> Iterator[tuple[str, bool]]:
    yield "\nBases at degree 0, with the same span as the paper's", True
    for (space, n), texts in BASES.items():
        ours = geometric_basis(n, 0, *space)[tuple(range(n + 1))]
        theirs = [read(t, n) for t in texts]
        lines = [f"{space} on a {n}-simplex: {', '.join(texts)}", *(f.text("λ") for f in ours)]
        yield "\n    ".join(lines), len(ours) == rank(theirs) == rank(ours) == rank(ours + theirs)


def examples() -> Iterator[tuple[str, bool]]:
    yield "\nThe squared length element of an edge, extended step by step", True
    u0, u1 = sympy.symbols("x0 x1")
    one = DoubleForm(2, 0, 0, {((0, 0), (), ()): 1})
    form = read("1⊗1", 1)
    on_sphere = form.pullback([u0**2 * one, u1**2 * one])
    yield f"pulled back by λ = u²: {on_sphere.text('u')}", on_sphere == 4 * u1**2 * form
    starred = on_sphere.sphere_star()
    yield f"its star on the sphere: {starred.text('u')}", starred == 4 * u0**2 * u1**2 * one
    # The quotient by u0 u1, and by the theorem's constant, 2.
    potential = sympy.cancel(starred.sympy()[0] / (2 * u0 * u1)) * one
    hessian = potential.derivative_left().derivative_right()
    yield f"over 2 u0 u1, then d_L d_R: {hessian.text('u')}", hessian == 4 * read("0⊙1", 1)
    back = u0 * u1 * hessian.hodge_star()
    result = extend(form, 0)
    is_same = back == result.pullback([u0**2 * one, u1**2 * one])
    yield f"starred back, times u0 u1: {back.text('u')}", is_same
    yield f"the extension: {result.text('λ')}", result == -read("0⊙1", 1)
    try:
        extend(2 * read("1⊗2 -2⊗1", 2), 1)
    except ValueError as error:
        yield f"\nThe area form of a triangle: {error}", True
    else:
        yield "\nThe area form of a triangle was extended", False


def main(arguments: Sequence[str] | None = None) -> None:
    formatter = argparse.RawTextHelpFormatter
    argparse.ArgumentParser(description=__doc__, formatter_class=formatter).parse_args(arguments)
    for part in (dimensions, bases, examples):
        for line, agrees in part():
            print(line)
            if not agrees:
                raise SystemExit("paper.py: that differs from the paper")
    print("\nAll agree with the paper.")


if __name__ == "__main__":
    main()
