"""Whether a Gmsh file agrees with itself. Gmsh trusts its counts and tags, and drops the rest.

`gmsh_parser.py` runs this module, so it imports nothing of ours. The formats are those of section
"MSH file format" in Gmsh's manual.
"""

import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

#: Gives the dimension and the number of nodes for a type of element.
Shape = Callable[[int], tuple[int, int]]


class Section:
    """The numbers of a section, text or binary, which are taken in order."""

    def __init__(self, name: str, body: bytes, is_binary: bool) -> None:
        self.name = name
        self.is_binary = is_binary
        self.place = 0
        try:
            with warnings.catch_warnings(action="error"):
                self.data: Any = body if is_binary else np.fromstring(body, sep=" ")
        except (ValueError, DeprecationWarning):
            raise ValueError(f"${name} holds something that is no number") from None

    def take(self, kind: str, count: int) -> np.ndarray:
        """Return the next numbers, which in a binary file have this type of NumPy."""
        start = self.place
        self.place += count * (np.dtype(kind).itemsize if self.is_binary else 1)
        self.require(start <= self.place <= len(self.data))
        part = self.data[start : self.place]
        values = np.frombuffer(part, kind) if self.is_binary else part
        return values if kind == "f8" else values.astype(np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def end(self) -> None:
        rest = self.data[self.place :]
        self.require(not len(rest.strip() if self.is_binary else rest))

    def require(self, agrees: bool) -> None:
        if not agrees:
            raise ValueError(f"the counts in ${self.name} are not those of its entries")


def audit(data: bytes, shape: Shape) -> dict[str, Any]:
    """Raise a ValueError, or return the groups' names and the pairs of periodic nodes."""
    bodies: dict[str, bytes] = {}
    names: dict[tuple[int, int], str] = {}
    for name, body in _sections(data):
        if name in bodies and name in ("Entities", "Nodes", "Elements", "Periodic"):
            raise ValueError(f"it has two sections ${name}")
        bodies[name] = body
        if name == "PhysicalNames":
            _add_names(names, body)
    version, binary, width = bodies["MeshFormat"].split()[:3]
    is_binary = binary == b"1"
    if not {"Nodes", "ParametricNodes"} & {*bodies} or "Elements" not in bodies:
        raise ValueError("it has no whole section $Nodes or $Elements")
    if version.startswith(b"2"):
        nodes, elements, used = _format_2(bodies, is_binary, shape)
        # This section is text in a binary file too.
        text = re.sub(rb"Affine.*", b"", bodies.get("Periodic", b"0"))
        pairs = _pairs(Section("Periodic", text, False), "i4", has_maps=False)
    else:
        size = f"u{int(width)}"
        nodes, elements, used = _format_4(bodies, is_binary, size, shape)
        links = Section(
            "Periodic", bodies.get("Periodic", b"0"), is_binary and "Periodic" in bodies
        )
        pairs = _pairs(links, size, has_maps=True)
    _require_distinct(nodes, "nodes")
    _require_distinct(elements, "elements")
    for tag in used[~np.isin(used, nodes)][:1]:
        raise ValueError(f"an element has the node {tag}, which $Nodes does not list")
    return {"names": names, "pairs": pairs[np.isin(pairs, nodes).all(axis=1)].T}


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    place = 0
    while start := re.compile(rb"\$(\w+)\s*?\n").search(data, place):
        end = b"$End" + start[1]
        if (place := data.find(end, start.end())) < 0:
            raise ValueError(f"its section ${start[1].decode()} has no end")
        yield start[1].decode(), data[start.end() : place]
        place += len(end)


def _format_2(bodies: dict[str, bytes], is_binary: bool, shape: Shape) -> list[np.ndarray]:
    """Return the tags of the nodes, of the elements, and of the elements' nodes."""

    def counted(name: str) -> tuple[int, Section]:
        head, _, body = bodies[name].partition(b"\n")
        return Section(name, head, False).one("i4"), Section(name, body, is_binary)

    if "Nodes" in bodies:
        count, section = counted("Nodes")
        # In a binary file, three coordinates take the room of six tags.
        width = 7 if is_binary else 4
        nodes = section.take("i4", count * width)[::width]
    else:
        count, section = counted("ParametricNodes")
        nodes = np.array([_parametric_node(section) for _ in range(count)])
    section.end()

    count, section = counted("Elements")
    words = section.take("i4", len(section.data) // (4 if is_binary else 1)).data
    elements: list[int] = []
    is_node = bytearray(len(words))
    place = 0
    while place + 3 <= len(words):
        if is_binary:
            kind, run, labels = words[place : place + 3]
            place += 3
        else:
            # After the element's tag stand its type and the number of its labels.
            kind = words[place + 1]
            run = 1
            labels = words[place + 2] + 2
        corners = shape(kind)[1]
        section.require(labels >= 0 and place + run * (1 + labels + corners) <= len(words))
        for _ in range(run):
            elements.append(words[place])
            place += 1 + labels + corners
            is_node[place - corners : place] = b"\1" * corners
    section.require(place == len(words) and len(elements) == count)
    return [nodes, np.array(elements), np.asarray(words)[np.frombuffer(is_node, bool)]]


def _parametric_node(section: Section) -> int:
    tag = section.one("i4")
    section.take("f8", 3)
    dim, _ = section.take("i4", 2).tolist()
    section.take("f8", dim % 3)
    return tag


def _format_4(
    bodies: dict[str, bytes], is_binary: bool, size: str, shape: Shape
) -> list[np.ndarray]:
    """Return the tags of the nodes, of the elements, and of the elements' nodes."""

    def blocks(section: Section) -> Iterator[tuple[int, int, int, int]]:
        number, total, _, _ = section.take(size, 4).tolist()
        for _ in range(number):
            dim, entity, kind = section.take("i4", 3).tolist()
            count = section.one(size)
            total -= count
            yield dim, entity, kind, count
        section.require(total == 0)
        section.end()

    entities = None
    if "Entities" in bodies and "PartitionedEntities" not in bodies:
        entities = _entities(Section("Entities", bodies["Entities"], is_binary), size)
    nodes, elements, used = ([np.zeros(0, dtype=np.int64)] for _ in range(3))
    section = Section("Nodes", bodies["Nodes"], is_binary)
    for dim, _, is_parametric, count in blocks(section):
        nodes.append(section.take(size, count))
        section.take("f8", count * (3 + dim * is_parametric))
    section = Section("Elements", bodies["Elements"], is_binary)
    for dim, entity, kind, count in blocks(section):
        own_dim, corners = shape(kind)
        if own_dim != dim or (entities and entity not in entities[dim]):
            raise ValueError(f"$Entities has no entity {entity} for its elements of type {kind}")
        rows = section.take(size, count * (1 + corners)).reshape(count, 1 + corners)
        elements.append(rows[:, 0])
        used.append(rows[:, 1:].ravel())
    return [np.concatenate(tags) for tags in (nodes, elements, used)]


def _entities(section: Section, size: str) -> list[set[int]]:
    """Return the tags of the points, curves, surfaces and volumes."""
    result = []
    for dim, count in enumerate(section.take(size, 4).tolist()):
        tags = []
        for _ in range(count):
            tags.append(section.one("i4"))
            section.take("f8", 6 if dim else 3)
            # Its groups, and its boundary.
            for _ in range(2 if dim else 1):
                section.take("i4", section.one(size))
        _require_distinct(np.array(tags), f"entities of dimension {dim}")
        result.append({*tags})
    section.end()
    return result


def _pairs(section: Section, size: str, has_maps: bool) -> np.ndarray:
    pairs = [np.zeros(0, dtype=np.int64)]
    for _ in range(section.one(size)):
        section.take("i4", 3)
        section.take("f8", section.one(size) if has_maps else 0)
        pairs.append(section.take(size, 2 * section.one(size)))
    section.end()
    return np.concatenate(pairs).reshape(-1, 2)


def _add_names(names: dict[tuple[int, int], str], body: bytes) -> None:
    """Add the name of each group, by its dimension and number."""
    head, _, body = body.partition(b"\n")
    section = Section("PhysicalNames", head, False)
    try:
        rows = re.findall(r'(\d+)\s+-?(\d+)\s+"(.*)"', body.decode())
    except UnicodeDecodeError:
        raise ValueError("the names of its groups are not in UTF-8") from None
    section.require(section.one("i4") == len(rows) == len(body.splitlines()))
    for dim, number, name in rows:
        if (first := names.setdefault((int(dim), int(number)), name)) != name:
            raise ValueError(f"group {number} has the two names {first!r} and {name!r}")


def _require_distinct(tags: np.ndarray, what: str) -> None:
    ordered = np.sort(tags)
    for tag in ordered[1:][np.diff(ordered) == 0][:1]:
        raise ValueError(f"two {what} have the tag {tag}")
