"""One hash for all that decides a run's results: program, settings and input files' content."""

import glob
import hashlib
import json
import re
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from omegaconf import DictConfig

from trihybrid_torch.cli.config import flattened
from trihybrid_torch.cli.overrides import is_path_setting

WITHOUT_EFFECT = ("out", "overwrite", "threads")
MESH_IN_SCENE = re.compile(r"""name=["']filename["']\s+value=["']([^"']+)""")


def fingerprint(command: str, settings: DictConfig) -> str:
    """Equal for two runs only if one's results can stand for the other's."""
    values = {
        key: value
        for key, value in flattened(settings).items()
        if key not in WITHOUT_EFFECT and not isinstance(value, dict)
    }
    contents = [
        _content_hash(file)
        for key, value in sorted(values.items())
        for text in (value if isinstance(value, list) else [value])
        if isinstance(text, str)
        for file in _input_files(key, text)
    ]
    facts = [metadata.version("trihybrid-torch"), command, values, contents]
    return hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode()).hexdigest()


def _input_files(key: str, text: str) -> Iterator[Path]:
    """The files that a setting names: itself, a folder's, a wildcard's, or a scene's meshes."""
    # A bare word such as "fixed" names no input, even if a folder here happens to be called so.
    if not (is_path_setting(key) or "." in text or "/" in text):
        return
    matches = glob.glob(glob.escape(text)) or glob.glob(text, recursive=True)  # noqa: PTH207
    for path in map(Path, sorted(matches)):
        yield from sorted(path.rglob("*")) if path.is_dir() else [path]
        if path.suffix == ".xml" and path.is_file():
            meshes = MESH_IN_SCENE.findall(path.read_text(encoding="utf-8", errors="replace"))
            yield from (path.parent / mesh for mesh in meshes)


def _content_hash(file: Path) -> str:
    try:
        if not file.is_file():
            return file.name
        with file.open("rb") as stream:
            return file.name + hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:  # The file's reader will say what is wrong with it.
        return file.name
