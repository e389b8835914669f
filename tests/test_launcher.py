"""ci/with-firedrake, as far as it can be run without a build of its own."""

import os
import shutil
import signal
import subprocess
import venv

import pytest
from programs import ROOT, run

LAUNCHER = ROOT / "ci" / "with-firedrake"


@pytest.fixture
def bare(tmp_path):
    """Variables for a Python without Firedrake and an empty cache."""
    venv.create(tmp_path / "bare", symlinks=True)
    path = f"{tmp_path / 'bare' / 'bin'}{os.pathsep}{os.environ['PATH']}"
    return {"PATH": path, "PYTHONPATH": "", "WITH_FIREDRAKE_PREFIX": str(tmp_path / "cache")}


def test_usage():
    assert "usage" in run(LAUNCHER, status=2).stderr


def test_a_system_without_apt_gets_firedrakes_instructions(bare, tmp_path):
    (tmp_path / "os-release").write_text("ID=fedora\nVERSION_ID=44\n")
    tools = tmp_path / "bare" / "bin"
    for name in ("bash", "dirname", "readlink", "cksum", "cut"):
        (tools / name).symlink_to(shutil.which(name))
    variables = bare | {"PATH": tools, "WITH_FIREDRAKE_OS_RELEASE": tmp_path / "os-release"}
    result = run(LAUNCHER, "true", status=1, **variables)
    for words in ("not on fedora 44", "firedrakeproject.org/install", "container", "pip install"):
        assert words in result.stderr
    assert not (tmp_path / "cache").exists()


def test_another_system_with_apt_is_tried_in_a_folder_for_its_scalars(bare, tmp_path):
    """A stamped environment that is not there stops the build at its first use."""
    (tmp_path / "os-release").write_text("ID=ubuntu\nVERSION_ID=26.04\n")
    done = tmp_path / "cache-complex" / "done"
    done.mkdir(parents=True)
    (done / "create_environment").touch()
    tools = tmp_path / "bare" / "bin"
    for name in ("apt-get", "dpkg-query"):
        (tools / name).write_text("#!/bin/sh\nprintf installed\n")
        (tools / name).chmod(0o755)
    variables = bare | {"WITH_FIREDRAKE_OS_RELEASE": tmp_path / "os-release"}
    result = run(LAUNCHER, "--complex", "true", status=1, **variables)
    for words in ("Trying on ubuntu 26.04", "complex PETSc", "Fetching PETSc", str(done.parent)):
        assert words in result.stderr
    assert not (tmp_path / "cache").exists()


def test_an_interrupted_or_failed_step_is_run_again(bare, tmp_path):
    """All is stamped as done but the last step, which has no environment to install into."""
    done = tmp_path / "cache" / "done"
    done.mkdir(parents=True)
    steps = "create_environment fetch_petsc configure_petsc compile_petsc install_petsc4py"
    stamps = {*steps.split(), "install_h5py", "install_firedrake"}
    for stamp in stamps:
        (done / stamp).touch()

    with subprocess.Popen(
        [LAUNCHER, "true"],
        env=os.environ | bare,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as launcher:
        assert "Installing the Python packages" in launcher.stderr.readline()
        os.killpg(launcher.pid, signal.SIGTERM)
        assert "resume" in launcher.stderr.read()

    result = run(LAUNCHER, "true", status=1, **bare)
    assert "PETSc" not in result.stderr
    assert f"the whole log is {tmp_path / 'cache' / 'build.log'}" in result.stderr
    assert {stamp.name for stamp in done.iterdir()} == stamps
