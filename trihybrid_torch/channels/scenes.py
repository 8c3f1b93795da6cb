"""Scene files, and where the base station stands in the built-in cities. Needs no Sionna import."""

import hashlib
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from string import Template
from typing import NamedTuple
from xml.etree import ElementTree

from trihybrid_torch.errors import InputError

MAX_XML_BYTES = 256 * 2**20

Triple = tuple[float, float, float]


class Site(NamedTuple):
    """A rooftop position, and the orientation from which it serves an open place."""

    position_m: Triple
    orientation_deg: Triple
    users_m: tuple[Triple, ...] | None = None


SITES = {
    "munich": Site((8.5, 21, 27), (62, 18, 0), ((45, 90, 1.5), (80, 60, 1.5), (-10, 65, 1.5))),
    "etoile": Site((30, 20, 27), (175, 15, 0)),
    "florence": Site((-60, 5, 28), (-25, 15, 0)),
    "san_francisco": Site((140, 110, 38), (195, 15, 0)),
}


def scene_file(scene: str | Path) -> Path:
    """The Mitsuba XML file of a built-in scene's name, or of a path."""
    built_in = _built_in_scenes()
    path = built_in.get(str(scene)) or Path(str(scene)).expanduser()
    if not path.is_file():
        raise InputError(
            f"scene is '{scene}', which is not a file. Give the path of a Mitsuba .xml scene, "
            f"or one of {', '.join(sorted(built_in))}."
        )
    return path.resolve()


def scene_digest(path: Path) -> str:
    """A hash of the content of a scene's XML, and of every file that it names."""
    digest = hashlib.sha256()
    for part in _scene_parts(path, [path.parent], {}, frozenset()):
        with part.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def scene_text(path: Path) -> str:
    """A scene's XML, decoded as the file itself declares."""
    return ElementTree.tostring(_parse(path), encoding="unicode")


def _built_in_scenes() -> dict[str, Path]:
    spec = find_spec("sionna")
    folders = (spec and spec.submodule_search_locations) or []
    return {x.stem: x for folder in folders for x in Path(folder).glob("rt/scenes/*/*.xml")}


def _scene_parts(
    path: Path, folders: list[Path], defaults: dict[str, str], parents: frozenset[Path]
) -> Iterator[Path]:
    if path in parents:
        raise InputError(f"{path} includes itself: remove that <include>.")
    yield path
    for node in _parse(path).iter():
        value = Template(node.get("filename") or node.get("value", "")).safe_substitute(defaults)
        if node.tag == "default":
            defaults.setdefault(node.get("name", ""), value)
        elif node.tag == "path":
            folders.insert(0, path.parent / value)
        elif node.tag == "include" or node.get("name") == "filename":
            # Mitsuba looks in the working folder too, and first.
            part = next((x / value for x in [Path(), *folders] if (x / value).is_file()), None)
            if part is None:
                raise InputError(
                    f"{path} names '{value}', which is missing: keep the meshes beside the scene."
                )
            if node.tag == "include":
                yield from _scene_parts(part.resolve(), folders, defaults, parents | {path})
            else:
                yield part


def _parse(path: Path) -> ElementTree.Element:
    try:
        if path.stat().st_size > MAX_XML_BYTES:
            raise ValueError(f"it is larger than {MAX_XML_BYTES >> 20} MiB")
        root = ElementTree.parse(path).getroot()
        if root.tag != "scene":
            raise ValueError(f"it begins with <{root.tag}>, not <scene>")
    except (ElementTree.ParseError, OSError, LookupError, ValueError) as error:
        raise InputError(
            f"{path} is not a Mitsuba scene ({error}): export it as XML with mitsuba-blender."
        ) from None
    return root
