"""List the spaces of double forms in a dimension, or print the geometric basis of one."""

import argparse
from collections.abc import Iterator, Sequence
from itertools import product

from fiat_doubleforms.algebra.dimensions import SIDES, interior_dimension, space_dimension, summands
from fiat_doubleforms.algebra.existence import require_space
from fiat_doubleforms.algebra.extension import geometric_basis
from fiat_doubleforms.elements.specification import MAX_DEGREE, MAX_DIMENSION, Specification

#: By (dimension, p, q, m), for the spaces that are not ordinary differential forms.
CLASSICAL_NAMES = {
    (2, 1, 1, 0): "Regge; rotated, Hellan-Herrmann-Johnson or Gopalakrishnan-Lederer-Schöberl",
    (3, 2, 2, 0): "Hellan-Herrmann-Johnson",
    (3, 1, 2, 1): "Gopalakrishnan-Lederer-Schöberl, second kind",
    (3, 2, 1, 0): "mass-conserving stress, the transpose of (1,2,1)",
}


def classical_name(dim: int, p: int, q: int, m: int) -> str:
    """Return the usual name of a space, or a description, or nothing."""
    if (dim, p, q, m) in CLASSICAL_NAMES:
        return CLASSICAL_NAMES[dim, p, q, m]
    if (p, q, m) == (1, 1, 0):
        return "Regge"
    if p + m == dim:
        return "discontinuous"
    if m == q:
        names = {dim - 1: "Brezzi-Douglas-Marini", 1: "Nédélec, second kind", 0: "Lagrange"}
        return _as_double_forms(names.get(p + q, f"{p + q}-forms"), p, q)
    return "algebraic curvature tensors" if (p, q, m) == (2, 2, 0) else ""


def trimmed_name(dim: int, degree: int, p: int, q: int, m: int, trimmed: str) -> str:
    """Return the full space that a trimmed one equals, or its usual name, or nothing."""
    size = space_dimension(dim, degree, p, q, m, trimmed=trimmed)
    for full in (degree, degree - 1):
        if size == space_dimension(dim, full, p, q, m):
            return f"the full space of degree {full}"
    if m != q:
        return ""
    names = {dim - 1: "Raviart-Thomas", 1: "Nédélec, first kind"}
    return _as_double_forms(names.get(p + q, f"trimmed {p + q}-forms"), p, q)


def _as_double_forms(name: str, p: int, q: int) -> str:
    return f"{name}, read as ({p},{q})-forms" if p and q else name


def unknowns(dim: int, degree: int, p: int, q: int, m: int, trimmed: str | None) -> list[int]:
    """Return the numbers of unknowns inside a face of each dimension, and on a whole cell."""
    counts = [interior_dimension(n, degree, p, q, m, trimmed=trimmed) for n in range(dim + 1)]
    return [*counts, space_dimension(dim, degree, p, q, m, trimmed=trimmed)]


def table(dim: int, degree: int, trimmed: str | None = None) -> Iterator[str]:
    """Yield the lines of a table of all spaces."""
    kind = f"Degree {degree}, trimmed {trimmed}," if trimmed else f"Degree {degree}"
    yield f"{kind} in dimension {dim}: unknowns inside each n-face, and on a whole cell"
    rows = [["p", "q", "m", *(f"n={n}" for n in range(dim + 1)), "cell", "name"]]
    absent = []
    for p, q in product(range(dim + 1), repeat=2):
        for m in summands(dim, p, q):
            try:
                require_space(dim, degree, p, q, m)
            except ValueError:
                absent.append(f"({p},{q},{m})")
                continue
            numbers = (p, q, m, *unknowns(dim, degree, p, q, m, trimmed))
            if trimmed:
                name = trimmed_name(dim, degree, p, q, m, trimmed)
            else:
                name = classical_name(dim, p, q, m)
            rows.append([*map(str, numbers), name])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for *cells, name in rows:
        yield "  ".join([*map(str.rjust, cells, widths), name]).rstrip()
    if absent:
        yield f"Only from degree 1: {' '.join(absent)}"


def basis(dim: int, degree: int, p: int, q: int, m: Sequence[int], latex: bool) -> list[str]:
    """Return the lines that show the geometric basis, face by face."""
    Specification.checked(dim, degree, p, q, m)
    by_face = geometric_basis(dim, degree, p, q, m)
    forms = [(",".join(map(str, face)), form) for face in by_face for form in by_face[face]]
    if not latex:
        return [f"[{face}]  {form.text('λ')}" for face, form in forms]
    lines = [rf"  & [{face}] && " + form.latex(r"\lambda") for face, form in forms]
    return [r"\begin{align*}", " \\\\\n".join(lines), r"\end{align*}"]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m fiat_doubleforms", description=__doc__)
    parser.add_argument("--dim", type=int, choices=range(1, MAX_DIMENSION + 1), default=3)
    parser.add_argument("--degree", type=int, choices=range(MAX_DEGREE + 1), help="default: least")
    parser.add_argument(
        "--trimmed", choices=[side for side in SIDES if side], help="list the trimmed spaces"
    )
    parser.add_argument(
        "--space", type=int, nargs="+", metavar="N", help="p, q and m: print this space's basis"
    )
    parser.add_argument("--latex", action="store_true", help="print the basis as LaTeX")
    options = parser.parse_args(arguments)
    if (options.space or options.latex) and len(options.space or ()) < 3:
        parser.error("a basis needs --space P Q M, for instance --space 1 1 0")
    if options.space and options.trimmed:
        parser.error("only the full spaces have a geometric basis; leave out --trimmed")
    degree = int(bool(options.trimmed)) if options.degree is None else options.degree
    try:
        if options.space:
            p, q, *m = options.space
            lines = basis(options.dim, degree, p, q, m, options.latex)
        else:
            lines = list(table(options.dim, degree, options.trimmed))
    except ValueError as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")
    print("\n".join(lines))


if __name__ == "__main__":
    main()
