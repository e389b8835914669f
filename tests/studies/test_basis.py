"""Pictures of basis functions."""

import numpy as np
import pytest

from fiat_doubleforms import DoubleFormElement, plot_basis, simplex


def test_the_strokes_are_the_values_of_the_basis():
    """The function of the edge 02 is dy ⊙ (dx + dy), up to its sign and size."""
    figure = plot_basis(DoubleFormElement(simplex(2), 0, 1, 1, 0))
    assert [axes.get_title() for axes in figure.axes] == ["0: edge 01", "1: edge 02", "2: edge 12"]
    (strokes,) = figure.axes[1].collections
    shrunk, stretched = (end - start for start, end in strokes.get_segments()[:2])
    drawn = sum(s * np.outer(a, a) / np.linalg.norm(a) for s, a in ((-1, shrunk), (1, stretched)))
    assert np.allclose(drawn / drawn[1, 1], [[0, 0.5], [0.5, 1]])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("space", [(0, 0, 0), (1, 0, 0), (1, 1, 1), (2, 1, 0)])
def test_each_kind_of_value_is_drawn(dim, space, tmp_path):
    figure = plot_basis(DoubleFormElement(simplex(dim), 1, *space), [0, 2])
    figure.savefig(tmp_path / "basis.png", dpi=20)
    assert [axes.get_title()[:2] for axes in figure.axes] == ["0:", "2:"]
    assert all(len(axes.collections) or len(axes.patches) > 10 for axes in figure.axes)


def test_bad_input():
    for element, functions, message in [
        (DoubleFormElement(simplex(4), 0, 1, 1, 0), None, "not cells of dimension 4"),
        (DoubleFormElement(simplex(2), 0, 1, 1, 0), [3], "numbers from 0 to 2"),
        ("Regge", None, "takes a DoubleFormElement"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            plot_basis(element, functions)
