"""Writing a study's files, without losing what was there."""

import filecmp
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from itertools import count
from pathlib import Path
from tempfile import TemporaryFile
from uuid import uuid4

_IS_KEPT = re.compile(r"\.earlier-\d+\b")


class Files:
    """The files STEM.SUFFIX. What is in their way is renamed to STEM.earlier-N.SUFFIX.

    Other files go to the folder STEM.earlier-N. A copy is dropped only where another, or a current
    file, has the same bytes, so nothing needs to know who wrote a file.
    """

    def __init__(self, folder: Path, name: str, suffixes: Iterable[str]) -> None:
        self._folder = folder
        self._name = name
        self._suffixes = {folder / f"{name}{suffix}": suffix for suffix in suffixes}
        self._written: dict[Path, bytes] = {}
        #: Where the files went that were last set aside.
        self._kept: dict[Path, Path] = {}

    def prepare(self) -> None:
        """Fail before the work, not after it, if the results cannot be written."""
        folder = next(iter(self._suffixes)).parent
        try:
            folder.mkdir(parents=True, exist_ok=True)
            TemporaryFile(dir=folder).close()
            for path in filter(Path.exists, self._suffixes):
                path.open("a").close()
        except OSError as error:
            raise ValueError(
                f"cannot use {folder} as the output folder: {error.strerror}"
            ) from None

    def make_room(self, patterns: Collection[str] = ()) -> dict[Path, Path]:
        """Set aside what we did not write, and the matches of patterns. Return where they went."""
        paths = [p for p in self._suffixes if p.exists() and p.read_bytes() != self._written.get(p)]
        paths += [
            path
            for pattern in patterns
            for path in self._folder.glob(pattern)
            if path.is_file() and not _IS_KEPT.search(str(path.relative_to(self._folder)))
        ]
        if not paths:
            return {}
        for number in count(1):
            stem = self._folder / f"{self._name}.earlier-{number}"
            places = {path: self._place(path, stem) for path in paths}
            if _are_equal(places):
                # An earlier run has kept them, and they are not ours to drop.
                for path in places:
                    path.unlink()
                return places
            if not any(Path(f"{stem}{end}").exists() for end in ("", *self._suffixes.values())):
                break
        for path, place in places.items():
            place.parent.mkdir(parents=True, exist_ok=True)
            path.rename(place)
        self._kept = places
        return places

    def write(self, suffix: str, content: bytes) -> None:
        """Give a file its place whole, so that even a job that is killed leaves a table."""
        path = self._folder / f"{self._name}{suffix}"
        draft = path.with_name(f".draft-{uuid4().hex}")
        try:
            draft.write_bytes(content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        self._written[path] = content

    def drop_copies(self) -> None:
        """Remove what was set aside, if this run has made all of it again."""
        if not _are_equal(self._kept):
            return
        for place in self._kept.values():
            place.unlink()
            with suppress(OSError):
                while _IS_KEPT.search((place := place.parent).relative_to(self._folder).as_posix()):
                    place.rmdir()
        self._kept = {}

    def _place(self, path: Path, stem: Path) -> Path:
        if path in self._suffixes:
            return Path(f"{stem}{self._suffixes[path]}")
        # A folder keeps the links between files, as from a .pvd to its pieces.
        return stem / path.relative_to(self._folder)


def _are_equal(places: dict[Path, Path]) -> bool:
    filecmp.clear_cache()
    return all(
        all(each.is_file() and not each.is_symlink() for each in pair)
        and filecmp.cmp(*pair, shallow=False)
        for pair in places.items()
    )
