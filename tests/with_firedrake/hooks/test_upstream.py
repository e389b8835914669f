"""Each script in `upstream` ends by asserting a fault of Firedrake's own elements."""

from pathlib import Path

import pytest

FOLDER = Path(__file__).with_name("upstream")
#: Before the script, this makes it one of a user of our spaces.
OUR_USER = """
import firedrake, finat_glue
make_mesh = firedrake.Mesh
def Mesh(coordinates, **options):
    mesh = make_mesh(coordinates, **options)
    finat_glue.DoubleFormSpace(mesh, 0, 1, 1, 0)
    return mesh
firedrake.Mesh = Mesh
"""
MENDED = (
    "captured_index",
    "constant_on_two_meshes",
    "curved_checkpoints",
    "curved_derivatives",
    "surface_transfer",
    "surface_points",
    "transfer_keys",
)


def script(name, folder):
    return f"import os; os.chdir({str(folder)!r})\n" + (FOLDER / f"{name}.py").read_text()


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.py")))
def test_the_fault_is_still_there(name, forked, tmp_path):
    forked(script(name, tmp_path))


@pytest.mark.parametrize("name", MENDED)
def test_a_user_of_our_spaces_is_spared_it(name, forked, tmp_path):
    result = forked(OUR_USER + script(name, tmp_path), status=1)
    assert result.stderr.splitlines()[-1] == "AssertionError"
