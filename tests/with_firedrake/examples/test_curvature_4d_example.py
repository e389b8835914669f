"""The two backends of the four-dimensional example."""

import csv
import sys

import curvature_4d
import pytest
from programs import run


def test_firedrake_on_one_and_two_ranks_gives_the_numbers_of_numpy(tmp_path):
    options = ["--metric", "graph", "--degree", "1", "--refinements", "0"]
    # This leaves the kernels in the cache, where both ranks find them.
    (expected,), (alone,) = (
        curvature_4d.main([*options, "--backend", name]) for name in ("numpy", "firedrake")
    )
    command = sys.executable, curvature_4d.__file__, *options, "--output", tmp_path
    assert run("mpiexec", "-n", "2", *command).stdout.count("riemann_error") == 1
    with (tmp_path / "graph.csv").open() as file:
        (row,) = csv.DictReader(file)
    for key in ("unknowns", "riemann_error", "ricci_error"):
        found = [alone.rows[0][key], float(row[key])]
        assert found == pytest.approx([expected.rows[0][key]] * 2, rel=1e-9)
