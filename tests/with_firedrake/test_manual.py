"""The snippets and links of the README and the manual."""

import re
import runpy
import shlex
import sys
from operator import attrgetter

import pytest
from programs import ROOT, run, snippets

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: The tests themselves, the check that has its own, and the benchmarks with what they install.
TOO_LONG = ("pytest", "-m quick", "-m finat_glue", "benchmarks/run.py", "ngsolve")


@pytest.mark.parametrize("page", [p for p in PAGES if snippets(p, "python")], ids=lambda p: p.name)
def test_python_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    source = "\n".join(snippets(page, "python"))
    assert "assert" in source
    exec(compile(source, page.name, "exec"), {})


COMMANDS = [line for page in PAGES for block in snippets(page, "sh") for line in block.splitlines()]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("line", [c for c in COMMANDS if not c.endswith(TOO_LONG)])
def test_commands(line, tmp_path, monkeypatch, capfd, caplog):
    for folder in ("ci", "examples"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    words = [sys.executable if word == "python" else word for word in shlex.split(line)]
    if line.startswith("python examples/"):
        # A new process would spend most of its time on imports.
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", words[1:])
        runpy.run_path(words[1], run_name="__main__")
        output, errors = capfd.readouterr()
    else:
        output, errors = attrgetter("stdout", "stderr")(run(*words, cwd=tmp_path))
    assert output
    assert errors == ""
    assert not [record for record in caplog.records if record.levelname != "INFO"]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    assert page == PAGES[0] or f"(docs/{page.name})" in PAGES[0].read_text()
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.is_file()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[`,]", "", title.lower()).replace(" ", "-") for title in titles
            ]
