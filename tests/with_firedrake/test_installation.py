"""The package as installed, where the checkout cannot shadow it."""

import shutil
import sys
import zipfile
from email import message_from_bytes

import pytest
from programs import ROOT, python_path, run, snippets


@pytest.fixture
def source(tmp_path):
    """A git repository with the working tree's package, since building writes into the source."""
    copy = tmp_path / "source"
    for folder in ("fiat_doubleforms", "finat_glue"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "COPYING", "COPYING.LESSER"):
        shutil.copy(ROOT / name, copy)
    identity = "-c", "user.name=test", "-c", "user.email=test@example.org"
    for command in (["init"], ["add", "."], [*identity, "commit", "--no-gpg-sign", "-m", "source"]):
        run("git", *command, cwd=copy)
    return copy


def install(requirement, folder):
    site = folder / "site"
    pip = sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--no-index"
    run(*pip, "--target", site, requirement, cwd=folder, PYTHONPATH=None)
    script = "import fiat_doubleforms as f; print(f.__file__)"
    assert str(site) in run(sys.executable, "-c", script, cwd=folder, PYTHONPATH=site).stdout
    return site


def test_wheel(source, tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=source, PYTHONPATH=None)
    (path,) = source.glob("dist/*.whl")
    with zipfile.ZipFile(path) as wheel:
        names = wheel.namelist()
        metadata = message_from_bytes(wheel.read(next(n for n in names if n.endswith("METADATA"))))
    assert {"fiat_doubleforms/py.typed", "finat_glue/py.typed"} <= {*names}
    assert any(name.endswith("COPYING.LESSER") for name in names)
    required = [line for line in metadata.get_all("Requires-Dist") if "extra" not in line]
    assert not [
        line for line in required if "petsc" in line or "mpi" in line or line == "firedrake"
    ]
    site = python_path(install(path, tmp_path))
    script = "\n".join(snippets(ROOT / "docs" / "tutorial.md", "python"))
    run(sys.executable, "-c", script, cwd=tmp_path, PYTHONPATH=site)
    assert (tmp_path / "results" / "convergence.png").exists()


def test_git_url(source, tmp_path):
    site = python_path(install(f"git+{source.as_uri()}", tmp_path))
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    result = run(
        sys.executable, "examples/elasticity.py", "--refinements", 1, cwd=tmp_path, PYTHONPATH=site
    )
    assert float(result.stdout.split()[-1]) == pytest.approx(3, abs=0.1)
    assert result.stderr == ""


def test_the_launcher_uses_an_active_firedrake_and_keeps_the_directory(tmp_path):
    script = "import os, sys, finat_glue; print(os.getcwd(), finat_glue.__file__); sys.exit(7)"
    launcher = ROOT / "ci" / "with-firedrake"
    cache = tmp_path / "cache"
    result = run(
        launcher,
        "python",
        "-c",
        script,
        cwd=tmp_path,
        status=7,
        PYTHONPATH=None,
        WITH_FIREDRAKE_PREFIX=cache,
    )
    assert result.stdout.split() == [str(tmp_path), str(ROOT / "finat_glue" / "__init__.py")]
    assert not cache.exists()
