"""Elastic solids and shells with their supports, loads and materials, from a script or options."""

from finat_glue.structures.materials import lame_constants
from finat_glue.structures.shell_options import add_shell_options, shell_from_options
from finat_glue.structures.shell_picture import draw_shell
from finat_glue.structures.shell_problem import Shell
from finat_glue.structures.shell_solvers import load_steps, solve_shell
from finat_glue.structures.shells import KirchhoffLove, Koiter
from finat_glue.structures.solid_options import add_solid_options, solid_from_options
from finat_glue.structures.solid_problem import Solid
from finat_glue.structures.solids import SolidSolution, solve_solid
from finat_glue.structures.supports import Support
from finat_glue.structures.surfaces import Surface

__all__ = [
    "KirchhoffLove",
    "Koiter",
    "Shell",
    "Solid",
    "SolidSolution",
    "Support",
    "Surface",
    "add_shell_options",
    "add_solid_options",
    "draw_shell",
    "lame_constants",
    "load_steps",
    "shell_from_options",
    "solid_from_options",
    "solve_shell",
    "solve_solid",
]
