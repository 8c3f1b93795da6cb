"""The API reference: a page in docs/api/ for each package with an `__all__`, with all its names."""

import importlib
import inspect
import re
from pathlib import Path
from types import ModuleType
from typing import Any

from numpy.typing import ArrayLike
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.typing import stringify_annotation

import trihybrid_torch


def public_packages() -> list[ModuleType]:
    """Each package before those inside it."""
    root = Path(trihybrid_torch.__file__).parent
    folders = [x.parent for x in root.rglob("__init__.py") if "__all__" in x.read_text("utf-8")]
    names = sorted(".".join(folder.relative_to(root.parent).parts) for folder in folders)
    return [importlib.import_module(name) for name in names]


def page(package: ModuleType, names: list[str]) -> str:
    module = package.__name__
    title = module.removeprefix("trihybrid_torch.")
    lines = [title, "=" * len(title), "", f".. automodule:: {module}", ""]
    lines += [f"Import these from `{module}`.", "", ".. autosummary::", "   :signatures: none"]
    lines += ["", *(f"   {name}" for name in names)]
    for name in names:
        value = getattr(package, name)
        if not value.__doc__:
            logging.getLogger(__name__).warning(f"{module}.{name} is public: give it a docstring.")
        if inspect.isclass(value):
            lines += ["", f".. autoclass:: {name}", "   :members:"]
            lines += ["   :show-inheritance:"] * (value.__base__ is not object)
            lines += ["   :special-members: __call__, __getitem__"]
        else:
            lines += ["", f".. auto{'function' if callable(value) else 'data'}:: {name}"]
    return "\n".join(lines) + "\n"


def write_pages(app: Sphinx) -> None:
    """A name that several packages export is described in the first."""
    folder, seen = Path(app.srcdir, "docs/api"), set()
    folder.mkdir(exist_ok=True)
    for path in folder.glob("*.rst"):
        path.unlink()
    for package in public_packages():
        if names := [x for x in package.__all__ if id(getattr(package, x)) not in seen]:
            seen |= {id(getattr(package, name)) for name in names}
            text = page(package, sorted(names, key=str.lower))
            (folder / f"{package.__name__}.rst").write_text(text, "utf-8")


def list_pages(app: Sphinx, name: str, source: list[str]) -> None:
    if name == "docs/api":
        source[0] += "\n```{toctree}\n:glob:\n:maxdepth: 2\napi/*\n```\n"


def add_constructor(
    app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]
) -> None:
    """A class may document its arguments in its own `__init__`. An inherited one says nothing."""
    if what == "class" and (text := getattr(vars(value).get("__init__"), "__doc__", None)):
        lines += ["", *inspect.cleandoc(text).splitlines()]


def escape(app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """Outside backticks, the |, * and _ of a docstring are mathematics, not markup."""
    signs = re.compile(r"(`[^`]*`)(?=\w)|(`[^`]*`)|([|*]|_(?![^\W_]))")
    text = signs.sub(lambda x: f"{x[1]}\\ " if x[1] else x[2] or f"\\{x[3]}", "\n".join(lines))
    lines[:] = text.split("\n")


def join_names(app: Sphinx, *arguments: Any) -> None:
    """Napoleon wants all the names of one entry of `Args` on its first line."""
    lines = arguments[-1]
    wrapped = re.compile(r"^( +\w[\w, ]*,)\n +(?=[\w, \n]+:)", re.MULTILINE)
    text, joined = "\n".join(lines), 1
    while joined:
        text, joined = wrapped.subn(r"\1 ", text)
    lines[:] = text.split("\n")


def shorten(app: Sphinx, *arguments: Any) -> tuple[str | None, ...]:
    """Put back the name of `ArrayLike`, and drop the modules before the names of types."""
    spelt_out = stringify_annotation(ArrayLike, "smart")
    return tuple(
        text and re.sub(r"~(\w+\.)+", "", text.replace(spelt_out, "ArrayLike"))
        for text in arguments[-2:]
    )


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("source-read", list_pages)
    app.connect("autodoc-process-docstring", add_constructor, priority=50)
    app.connect("autodoc-process-docstring", escape, priority=100)
    app.connect("autodoc-process-docstring", join_names, priority=100)
    app.connect("autodoc-process-signature", shorten)
