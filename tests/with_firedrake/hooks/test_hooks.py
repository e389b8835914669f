"""Each hook is needed, and a library that does not fit them is refused at import."""

import shutil
import sys
from types import ModuleType

import faults
import pytest
from firedrake.preconditioners import bddc, hiptmair
from programs import ROOT, run

from finat_glue import hooks

PATCHES = [*hooks.INSTALLED, *(patch for group in hooks.DEFERRED for patch in group.patches)]


WITHOUT = """
import sys
sys.path.append("tests/with_firedrake/hooks")
import faults
print(faults.fails_without(sys.argv[1]))
"""
#: Their faults need an old cache or another compiler, or end the process. Other tests show them.
SHOWN_ELSEWHERE = (
    "bugfix_cflags",
    "FiniteElementBase._ufl_signature_data_",
    "FiniteElementBase._ufl_hash_data_",
    "CheckpointFile.__init__",
    "BrokenDirichletBC.__init__",
    "MeshHierarchy",
    "_plot_2d_field",
    "optimize_for_functionals",
)
TARGETS = sorted({patch.target for patch in PATCHES if not patch.target.endswith(SHOWN_ELSEWHERE)})


@pytest.mark.parametrize("target", TARGETS)
def test_a_patch_is_needed(target, forked):
    """When the check passes without it, the library has been mended and the patch can go."""
    faults.CHECKS[target]()
    assert forked(WITHOUT, target).stdout == "True\n"


CHANGED_LIBRARY = """
import sys
sys.path.append("tests/with_firedrake/hooks")
import faults, firedrake
change, target = sys.argv[1:]
faults.change_parameters(target) if change == "parameters" else delattr(*faults.locate(target)[:2])
assign = firedrake.Function.assign
try:
    import finat_glue
finally:
    print(firedrake.Function.assign is assign)
"""


@pytest.mark.parametrize(
    ("change", "target", "finding"),
    [
        ("parameters", "firedrake:CheckpointFile.save_mesh", "has other parameters"),
        ("parameters", "tsfc.fem:Translator.cell_avg", "has other parameters"),
        ("removed", "gem.optimise:_select_expression", "is missing"),
    ],
)
def test_a_hook_that_does_not_fit_stops_the_import(change, target, finding, forked):
    result = forked(CHANGED_LIBRARY, change, target, status=1)
    assert result.stdout == "True\n"
    assert result.stderr.splitlines()[-1].startswith("ImportError: finat_glue needs Firedrake")
    assert f"{target} {finding}" in result.stderr


BROKEN_LIBRARY = """
import sys
sys.modules["libsupermesh"] = None
from firedrake import *
from finat_glue import DoubleFormSpace, UnitTesseractMesh
print(round(assemble(1 * dx(UnitTesseractMesh(1, 1, 1, 1))), 9))
Function(DoubleFormSpace(UnitSquareMesh(1, 1), 1, 0, 0, 0)).project(
    Function(DoubleFormSpace(UnitSquareMesh(2, 2), 1, 0, 0, 0))
)
"""


def test_a_library_that_cannot_be_imported_fails_only_where_it_is_used():
    result = run(sys.executable, "-c", BROKEN_LIBRARY, status=1)
    assert result.stdout == "1.0\n"
    assert "import of libsupermesh halted" in result.stderr.splitlines()[-1]


FIRST_USES = {
    "CheckpointFile('tests/data/checkpoint-4d-1.h5', 'r').load_mesh('sample')": 2,
    "CheckpointFile('tests/data/checkpoint-groups-1.h5', 'r').load_mesh('disk')": 1,
    "finat.element_factory.create_element(FiniteElement('CG', 'pentatope', 2))": 1,
    "Mesh(Function(VectorFunctionSpace(UnitSquareMesh(1, 1), 'CG', 1, dim=4)))": 1,
}
INSTALLED_BY = """
import sys, finat
from firedrake import *
from finat_glue import hooks
assert not any(each.is_installed for each in hooks.DEFERRED)
exec(sys.argv[1])
print(sum(each.is_installed for each in hooks.DEFERRED))
"""


def test_each_way_to_a_feature_installs_its_hooks(forked):
    assert {use: int(forked(INSTALLED_BY, use).stdout) for use in FIRST_USES} == FIRST_USES


def test_no_module_keeps_a_function_that_it_imported_before_the_patch():
    assert bddc.curl_to_grad is hiptmair.curl_to_grad
    patched = [faults.locate(patch.target)[2] for patch in hooks.INSTALLED]
    originals = {id(each.__wrapped__) for each in patched if hasattr(each, "__wrapped__")}
    modules = [each for each in sys.modules.values() if type(each) is ModuleType]
    assert not [
        (module.__name__, name)
        for module in modules
        for name, value in vars(module).items()
        if id(value) in originals and callable(value)
    ]


CHANGE_OF_BASIS = """
import sys
from finat.ufl import FiniteElementBase
from firedrake import *
from fiat_doubleforms.elements import dual_set
from finat_glue import DoubleFormSpace

if sys.argv[1] == "changed":
    moments = dual_set._weights_on_unit_simplex
    dual_set._weights_on_unit_simplex = lambda *a: (moments(*a)[0], 2 * moments(*a)[1])
for name in sys.argv[2:]:
    setattr(FiniteElementBase, name, getattr(FiniteElementBase, name).__wrapped__)
mesh = UnitSquareMesh(1, 1)
first, second = (Function(DoubleFormSpace(mesh, degree, 1, 1, 0)) for degree in (0, 1))
if sys.argv[1] == "released":
    # Leave a form of one space in the cache, and an interpolation into the other.
    norm(first), second.interpolate(Identity(2))
else:
    print(*(round(norm(f.interpolate(Identity(2))) ** 2, 10) for f in (first, second)))
"""


@pytest.mark.parametrize(
    ("removed", "expected"),
    [([], "2.0 2.0"), (["_ufl_signature_data_", "_ufl_hash_data_"], "8.0 0.5")],
    ids=["with the patches", "without"],
)
def test_a_cache_from_before_a_change_of_basis(removed, expected, forked):
    forked(CHANGE_OF_BASIS, "released", *removed)
    result = forked(CHANGE_OF_BASIS, "changed", *removed, keep_kernels=True)
    assert result.stdout.strip() == expected


SIGNATURES = """
import os, sys
from pathlib import Path
os.chdir(sys.argv[1])
sys.path.insert(0, sys.argv[1])
from firedrake import *
from finat_glue import *
from finat_glue.elements import fingerprint
from finat_glue.integration import faces
from finat_glue.patches import finat

square, box = UnitSquareMesh(1, 1), UnitTesseractMesh(1, 1, 1, 1)
spaces = DoubleFormSpace(square, 0, 1, 1, 0), FunctionSpace(box, "CG", 2)

def signatures():
    for cached in (fingerprint.fingerprint, fingerprint.source_fingerprint, faces._rule):
        cached.cache_clear()
    finat._signatures.clear()
    forms = [Function(V) ** 2 * dx for V in spaces] + [1 * dx(box), 1 * ds_cell(square)]
    return {form.signature() for form in forms} | {hash(V.ufl_element()) for V in spaces}

before, paths = signatures(), [*Path().rglob("*.py")]
assert len(before) == 6 and before == signatures()
for path in [*paths, Path("finat_glue/meshes/new.py")]:
    with path.open("a") as file:
        file.write("CHANGED = True\\n")
    before, after = signatures(), before
    assert not before & after, path
print(len(paths))
"""


def test_the_fingerprint_follows_each_file(tmp_path, forked):
    for package in ("fiat_doubleforms", "finat_glue"):
        shutil.copytree(ROOT / package, tmp_path / package)
    assert int(forked(SIGNATURES, tmp_path).stdout) > 80


@pytest.mark.parametrize("release", ["2026.4.3", "2026.1", "2027.4.0"])
def test_another_release_of_firedrake_is_named(release, tmp_path):
    (folder := tmp_path / f"firedrake-{release}.dist-info").mkdir()
    (folder / "METADATA").write_text(f"Name: firedrake\nVersion: {release}\n")
    result = run(sys.executable, "-c", "import finat_glue", status=1, PYTHONPATH=tmp_path)
    assert "needs Firedrake 2026.10" in result.stderr
    assert f"and this is {release}." in result.stderr
