"""Our elements are found inside every wrapper."""

from itertools import product

import faults
import finat
import finat.ufl
import firedrake as fd
import pytest
from finat.element_factory import create_element
from finat.fiat_elements import FiatElement
from finat.finiteelementbase import FiniteElementBase

from finat_glue import double_form_element
from finat_glue.elements.wrappers import PARTS, holds_double_forms, our_leaves

WRAPPERS = {
    "broken": fd.BrokenElement,
    "restricted": lambda e: e["facet"],
    "enriched": lambda e: e["facet"] + e["interior"],
    "nodal": lambda e: fd.NodalEnrichedElement(e["facet"], e["interior"]),
    "mapped": lambda e: finat.ufl.WithMapping(e, "identity"),
}
OUTERMOST = {"vector": fd.VectorElement, "tensor": fd.TensorElement, "mixed": lambda e: e * e}


def subclasses(base):
    return {each for child in base.__subclasses__() for each in (child, *subclasses(child))}


def test_no_kind_of_element_is_unknown():
    """This fails when finat.ufl or FInAT gain a class. If it wraps others, add it to PARTS."""
    kinds = subclasses(finat.ufl.FiniteElementBase) | subclasses(FiniteElementBase)
    others = {kind.__name__ for kind in kinds if not issubclass(kind, (*PARTS, FiatElement))}
    assert others == {"FiniteElement", "DirectSerendipity", "QuadratureElement", "RuntimeTabulated"}


@pytest.mark.parametrize(("outer", "inner"), [*product(WRAPPERS | OUTERMOST, WRAPPERS)])
def test_nested_wrappers(outer, inner):
    ours = double_form_element("triangle", 1, 1, 1, 0)
    theirs = fd.FiniteElement("Regge", "triangle", 1)
    for element, expected in ((ours, {ours}), (theirs, set())):
        assert set(our_leaves((WRAPPERS | OUTERMOST)[outer](WRAPPERS[inner](element)))) == expected
        assert holds_double_forms(create_element(WRAPPERS[inner](element))) == bool(expected)


def test_second_derivatives_inside_wrappers():
    mesh = faults.bent(fd.UnitSquareMesh(1, 1))
    element = fd.BrokenElement(WRAPPERS["nodal"](double_form_element("triangle", 1, 1, 1, 0)))
    slope = faults.field(mesh, element, None)[0, 0].dx(1)
    faults.assert_is_the_derivative(slope.dx(1), slope, mesh)


def test_transfer_of_two_enriched_families_in_turn():
    meshes = fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 1)
    for rotate in (None, "left"):
        element = WRAPPERS["nodal"](double_form_element("triangle", 1, 1, 1, 0, rotate=rotate))
        faults.assert_prolongs(meshes, element, None)
