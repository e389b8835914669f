"""`python -m finat_glue`. Its failure under GCC 15 is shown in gcc_15.py."""

import sys

import pytest
from packaging.version import Version
from programs import run
from pyop2 import compilation

from finat_glue.patches.pyop2 import CURE


def test_the_check_passes_on_two_ranks_without_the_launchers_flags():
    output = run("mpiexec", "-n", 2, sys.executable, "-m", "finat_glue", PYOP2_CFLAGS=None).stdout
    assert output.count("    ok  ") == 6
    for words in ("firedrake  2026", "ranks  2", "compiler, version", "This installation works"):
        assert output.count(words) == 1


@pytest.mark.quick
@pytest.mark.parametrize(
    ("kind", "version", "is_cured"),
    [
        (compilation.LinuxGnuCompiler, "14.4", False),
        (compilation.LinuxGnuCompiler, "15.1", True),
        (compilation.LinuxGnuCompiler, "16.2", True),
        (compilation.MacGNUCompiler, "15.1", True),
        (compilation.LinuxClangCompiler, "20", False),
        (compilation.LinuxIntelCompiler, "2025", False),
    ],
)
def test_only_the_faulty_compilers_get_the_cure(kind, version, is_cured):
    compiler = kind(version=Version(version))
    assert (CURE in compiler.cflags) == (CURE in compiler.cxxflags) == is_cured
