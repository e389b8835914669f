"""The examples, against their exact solutions."""

import curvature
import hodge_spectrum
import pytest
import volterra_ring


def test_the_ring_without_a_wedge(tmp_path):
    last = volterra_ring.main(["--refinements", "2", "--output", str(tmp_path)]).rows[-1]
    assert last["stress_error"] < 6e-3
    assert last["stress_rate"] == pytest.approx(2, abs=0.1)
    assert last["energy_ratio"] == pytest.approx(1, abs=1e-3)
    assert (tmp_path / "volterra-ring.png").exists()


def test_the_hodge_laplacian_in_4d_has_no_spurious_value(tmp_path):
    assert hodge_spectrum.exact_spectrum(1).tolist() == [1] * 4 + [2] * 12
    last = hodge_spectrum.main(["--refinements", "1", "--output", str(tmp_path)]).rows[-1]
    assert last["first"] == pytest.approx(1, abs=5e-3)
    assert last["eigenvalue_error"] < 0.045
    assert (tmp_path / "hodge-spectrum.png").exists()


def test_the_distributional_curvature_has_the_order_of_the_theorem():
    assert curvature.main(["--refinements", "2"]).rows[-1]["H-2_rate"] == pytest.approx(2, abs=0.1)
