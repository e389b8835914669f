"""Gather the README, the pages and those from the code in a scratch folder, and run Sphinx."""

import re
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import generated

SITE = Path(__file__).parent
DOCS = SITE.parent


def _from_the_root(name: str) -> str:
    return (DOCS.parent / name).read_text().replace("](docs/", "](")


def index() -> str:
    """The README is the first page, and its table of pages gives the menu."""
    readme = _from_the_root("README.md")
    menus = []
    for caption, table in re.findall(r"^\| (.+?) \| topic \|\n((?:\|.*\n)+)", readme, re.MULTILINE):
        pages = re.findall(r"^\| \[.*?\]\((.+?)\.md\)", table, re.MULTILINE)
        pages += ["gallery", "api"] * (caption == "Reference")
        menus.append(
            f"```{{toctree}}\n:hidden:\n:caption: {caption}\n\n" + "\n".join(pages) + "\n```"
        )
    return "\n\n".join([readme, *menus])


def main(folder: Path) -> int:
    if not all(map(find_spec, ("sphinx", "myst_parser", "furo", "latex2mathml"))):
        sys.exit("build-docs: Sphinx or one of its extensions is missing: pip install '.[docs]'")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        sys.exit(f"build-docs: cannot use {folder} as the site's folder: {error.strerror}")
    # Sphinx would otherwise start PETSc in the middle of its work, with its own command line.
    import finat_glue  # noqa: F401, I001
    from sphinx.cmd.build import build_main

    with TemporaryDirectory() as scratch:
        source = Path(
            shutil.copytree(DOCS, Path(scratch, "source"), ignore=shutil.ignore_patterns("site"))
        )
        (source / "CHANGELOG.md").write_text(_from_the_root("CHANGELOG.md"))
        (source / "index.md").write_text(index())
        (source / "api.rst").write_text(generated.api())
        (source / "gallery.md").write_text(generated.gallery(source))
        options = [
            "--fail-on-warning",
            "--quiet",
            "--conf-dir",
            SITE,
            "--doctree-dir",
            Path(scratch, "trees"),
        ]
        status = build_main([*map(str, (*options, source, folder))])
    if status == 0:
        print(f"Open {folder / 'index.html'}")
    return status


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv.pop())))
