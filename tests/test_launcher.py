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
    cache = {"WITH_FIREDRAKE_PREFIX": str(tmp_path / "cache"), "WITH_FIREDRAKE_ROUTE": ""}
    return {"PATH": path, "PYTHONPATH": "", **cache}


def only(tools, *names):
    """Return a PATH with these programs, the bare Python, and what the scripts always need."""
    for name in ("bash", "cat", "dirname", "readlink", "cksum", "cut", *names):
        (tools / name).symlink_to(shutil.which(name))
    return {"PATH": tools}


def program(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


def pretend_that_apt_has_all(tools):
    for name in ("apt-get", "dpkg-query"):
        program(tools / name, "printf installed")


def test_usage():
    assert "usage" in run(LAUNCHER, status=2).stderr


def test_a_system_without_apt_gets_firedrakes_instructions(bare, tmp_path):
    (tmp_path / "os-release").write_text("ID=fedora\nVERSION_ID=44\n")
    variables = bare | only(tmp_path / "bare" / "bin")
    variables["WITH_FIREDRAKE_OS_RELEASE"] = tmp_path / "os-release"
    result = run(LAUNCHER, "true", status=1, **variables)
    for words in (
        "no apt to build it with on fedora 44",
        "firedrakeproject.org/install",
        "container",
        "pip install",
    ):
        assert words in result.stderr
    assert not (tmp_path / "cache").exists()


def test_another_system_with_apt_is_tried_in_a_folder_for_its_scalars(bare, tmp_path):
    """A stamped environment that is not there stops the build at its first use."""
    (tmp_path / "os-release").write_text("ID=ubuntu\nVERSION_ID=26.04\n")
    done = tmp_path / "cache-complex" / "done"
    done.mkdir(parents=True)
    (done / "create_environment").touch()
    pretend_that_apt_has_all(tmp_path / "bare" / "bin")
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
    stamps = {
        *steps.split(),
        "install_h5py",
        "install_firedrake",
        "compile_slepc",
        "install_slepc4py",
    }
    for stamp in stamps:
        (done / stamp).touch()
    pretend_that_apt_has_all(tmp_path / "bare" / "bin")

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


@pytest.mark.parametrize("manager", ["micromamba", "mamba", "conda"])
def test_the_route_through_conda_forge_is_taken_where_it_can_be(manager, bare, tmp_path):
    """The manager fails, which ends the build at its first step."""
    tools = tmp_path / "bare" / "bin"
    variables = bare | only(tools, "mkdir", "flock", "sleep", "tail", "rm")
    refusal = run(LAUNCHER, "true", status=1, **variables | {"WITH_FIREDRAKE_ROUTE": "conda"})
    assert "needs micromamba, mamba or conda on the PATH" in refusal.stderr
    program(tools / manager, 'echo "$@"; exit 1')
    result = run(LAUNCHER, "true", status=1, **variables)
    for words in (
        "route 'conda'",
        "--override-channels --channel conda-forge",
        "slepc4py",
        "resume",
    ):
        assert words in result.stderr
    assert [path.name for path in (tmp_path / "cache").iterdir()] == ["conda"]
    assert "no apt" in run(LAUNCHER, "--complex", "true", status=1, **variables).stderr


def test_a_build_by_apt_is_kept_and_resumed(bare, tmp_path):
    done = tmp_path / "cache" / "done"
    tools = tmp_path / "bare" / "bin"
    done.mkdir(parents=True)
    steps = "create_environment fetch_petsc configure_petsc compile_petsc install_petsc4py"
    for stamp in (*steps.split(), "install_h5py", "install_firedrake"):
        (done / stamp).touch()
    pretend_that_apt_has_all(tools)
    program(tools / "micromamba", "exit 1")
    assert run(LAUNCHER, "true", status=1, **bare).stderr.startswith(
        "with-firedrake: [8/9] Compiling SLEPc"
    )
    chosen = run(LAUNCHER, "true", status=1, **bare | {"WITH_FIREDRAKE_ROUTE": "conda"})
    assert "route 'conda'" in chosen.stderr
    unknown = run(LAUNCHER, "true", status=2, **bare | {"WITH_FIREDRAKE_ROUTE": "brew"})
    assert "apt or conda, not 'brew'" in unknown.stderr
