"""The quadrature of curvature integrals, which the Firedrake and NumPy versions share.

The integrands are polynomials over roots of determinants. So a rule converges geometrically, the
faster the farther the zeros of those lie from the cell. The *steepness* of a metric is about the
inverse of that distance, in edges: its square is the sum of tr (g⁻¹ ∂g)² along the edges, over N.
The constants below bound the errors of random metrics of degrees 1 to 3 on one cell.
"""

from dataclasses import dataclass
from math import cosh, log, sinh

from fiat_doubleforms.algebra.arguments import natural
from fiat_doubleforms.elements.cells import require_quadrature

#: By dimension, the degrees that are added for the inverse and the root of the metric.
MARGINS = {2: 14, 3: 8, 4: 6}
#: The error, as a part of a cell's curvature, at which a margin is raised, and which is refused.
AIMS = {2: 1e-8, 3: 2e-6, 4: 1e-5}
LIMITS = {2: 1e-6, 3: 1e-3, 4: 1e-2}
#: Larger rules take too long to compile.
MAX_POINTS = 7000
MAX_DEGREE = 120
#: The least degree of the rule that samples the steepness, and how much more may lie in between.
SAMPLE_DEGREE = 6
SLACK = 1.2


def curvature_quadrature_degree(
    dim: int, metric_degree: int, test_degree: int, requested: int | None
) -> int:
    """Return `requested`, or the default for a metric that is not steep."""
    if requested is not None:
        require_quadrature(dim, natural("quadrature_degree", requested))
        return int(requested)
    if metric_degree == 0:
        # The integrands are then polynomials, and a mass matrix has the highest degree.
        return 2 * test_degree
    return 2 * metric_degree + test_degree + MARGINS[min(dim, 4)]


@dataclass(frozen=True)
class Rules:
    """The degrees from which the quadrature follows a metric. Few, since each is compiled."""

    dim: int
    metric_degree: int
    test_degree: int
    #: A positive metric of degree 1 is singular only at real points, which slow a rule less.
    has_real_poles: bool

    @property
    def degrees(self) -> list[int]:
        """The default, and then up to the largest that can be afforded."""
        degrees = [
            curvature_quadrature_degree(self.dim, self.metric_degree, self.test_degree, None)
        ]
        largest = min(MAX_DEGREE, 2 * int(MAX_POINTS ** (1 / self.dim)) - 1)
        while degrees[-1] < largest:
            degrees.append(min(3 * degrees[-1] // 2, largest))
        return degrees

    def degree_for(self, steepness: float, least: int = 0) -> int | None:
        """Return the degree, from `least` on, that integrates such a metric, if there is one."""
        degrees = self.degrees
        for degree in degrees:
            if degree >= least and steepness <= self._steepest(degree, AIMS):
                return degree
        return degrees[-1] if SLACK * steepness <= self.limit(degrees[-1]) else None

    def must_sample_again(self, sample: int, degree: int) -> bool:
        """A steep metric may hide a peak from the sample. A linear one has its own at a vertex."""
        return sample < degree > self.degrees[0] and not self.has_real_poles

    def limit(self, degree: int) -> float:
        """Return the steepness beyond which a rule's result cannot be trusted."""
        return self._steepest(degree, LIMITS)

    def _steepest(self, degree: int, errors: dict[int, float]) -> float:
        margin = degree - 2 * self.metric_degree - self.test_degree
        decay = -log(errors[min(self.dim, 4)]) / (margin + 7)
        return 2 / (cosh(decay) - 1 if self.has_real_poles else sinh(decay))


TOO_STEEP = (
    "varies too strongly for its curvature to be integrated",
    "Refine the mesh there, or choose the rule yourself with quadrature_degree.",
)
