"""python -m fiat_doubleforms, and the example that needs no Firedrake."""

import csv
import sys

import curvature_4d
import numpy as np
import pytest
from programs import ROOT, run

from fiat_doubleforms import ricci_tensor
from fiat_doubleforms.__main__ import main


@pytest.mark.quick
def test_table_of_spaces(capsys):
    main(["--dim", "4", "--degree", "0"])
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert "2 2 0 0 0 1 2 0 20 algebraic curvature tensors" in lines
    assert "1 1 0 0 1 0 0 0 10 Regge" in lines
    assert "2 2 2 0 0 0 0 1 1 discontinuous" in lines
    assert "(1,1,1)" in lines[-1]
    assert not any(line.startswith("1 1 1") for line in lines)


def test_basis_as_text_and_latex(capsys):
    main(["--dim", "1", "--space", "1", "1", "0"])
    assert capsys.readouterr().out == "[0,1]  1/2 dλ0 ⊗ dλ1 + 1/2 dλ1 ⊗ dλ0\n"
    main(["--dim", "2", "--degree", "1", "--space", "0", "0", "0", "--latex"])
    assert capsys.readouterr().out.splitlines()[:2] == [
        r"\begin{align*}",
        r"  & [0] && \lambda_{0} \\",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [("--space 1 1 1", "Use degree 1"), ("--space 1 1", "P Q M"), ("--latex", "P Q M")],
)
def test_mistakes_are_named(arguments, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    assert message in capsys.readouterr().err


@pytest.mark.quick
def test_the_base_package_loads_no_firedrake():
    script = "import sys, fiat_doubleforms.__main__; print(*sys.modules)"
    loaded = {name.split(".")[0] for name in run(sys.executable, "-c", script).stdout.split()}
    assert "FIAT" in loaded
    assert not loaded & {"firedrake", "petsc4py", "mpi4py", "tsfc"}


def test_curvature_in_four_dimensions(tmp_path):
    tables = curvature_4d.main(
        ["--backend", "numpy", "--degree", "1", "--refinements", "2", "--output", str(tmp_path)]
    )
    for table in tables:
        with (tmp_path / f"{table.name}.csv").open() as file:
            rows = list(csv.DictReader(file))
        # Piecewise constants approximate to first order, and these meshes are very coarse.
        assert 0.8 < float(rows[-1]["riemann_rate"]) < 1.5
        assert (tmp_path / f"{table.name}.png").stat().st_size > 1000


def test_schwarzschild_is_ricci_flat_but_not_flat():
    metric, riemann, corner = curvature_4d.MANIFOLDS["schwarzschild"]
    x = corner + np.random.default_rng(0).random((5, 4))
    assert abs(ricci_tensor(riemann(x), metric(x))).max() < 1e-14 < 0.1 < abs(riemann(x)).max()


def test_too_many_boxes_get_one_line_at_once():
    options = "--backend", "numpy", "--boxes", 1, 100
    result = run(sys.executable, curvature_4d.__file__, *options, status=2, PYTHONPATH=ROOT)
    assert result.stdout == ""
    assert (
        result.stderr
        == "curvature_4d.py: error: 100 boxes a side are past the limit of 1e+07 cells\n"
    )
