"""The library's page."""

import inspect
from collections.abc import Iterator
from typing import Any

from .docstrings import RETURNED, arguments, descriptions, library, members, own_docstrings, table
from .markdown import NOTICE, call, escaped, markdown, markdown_table, signature

CHAPTERS = {
    "model": "Links and covariances",
    "estimators": "Estimators",
    "learning": "Learning",
    "grid": "Resource grids",
    "waveforms": "Frames and transmitters",
    "receiver": "Receiving",
    "detection": "Combining",
    "downlink": "The downlink",
    "coding": "Constellations and packets",
    "simulation": "Simulation",
    "sweeps": "Sweeps",
    "files": "Files",
    "metrics": "Measures",
    "beam_map": "Angle and delay",
    "plot": "Plots",
    "theory": "Closed forms",
}


def library_entry(name: str, thing: Any, public: list[Any]) -> Iterator[str]:
    yield f"### {name}"
    if thing not in RETURNED:
        yield signature(f"pm.{name}", thing)
    if not inspect.isclass(thing):
        yield from markdown(inspect.getdoc(thing) or "")
        return
    own = own_docstrings(thing)[0]
    yield from markdown(own)
    described = {
        each for paragraph in own.split("\n\n") for names, _ in table(paragraph) for each in names.split(", ")
    }
    if inherited := [each for each in arguments(thing) if each not in described]:
        yield markdown_table(
            ["Name", "Meaning"],
            [[f"`{each}`", escaped(descriptions(thing).get(each, ""))] for each in inherited],
        )
    if base := next((each.__name__ for each in thing.__mro__[1:] if each in public), None):
        yield f"It has all that [{base}](#{base.lower()}) has."
    for key, member in members(thing, public).items():
        if docstring := inspect.getdoc(member):
            title = (
                call("object" if key == "__call__" else f".{key}", member) if callable(member) else f".{key}"
            )
            first, *others = markdown(docstring)
            yield from (f"**`{title}`** {first}", *others)


def library_page() -> Iterator[str]:
    things = library()
    chapters = {
        title: {name: thing for name, thing in things.items() if thing.__module__.split(".")[1] == folder}
        for folder, title in CHAPTERS.items()
    }
    assert sum(map(len, chapters.values())) == len(things), "a public module is missing from CHAPTERS"
    yield "# Library reference"
    yield NOTICE.format("the docstrings")
    yield "`import peach_mimo as pm`. [The library](../library.md) shows how these fit together."
    links = [
        ", ".join(f"[{name}](#{name.lower().replace('.', '')})" for name in each)
        for each in chapters.values()
    ]
    yield markdown_table(["For", "Names"], [list(row) for row in zip(chapters, links, strict=True)])
    for title, entries in chapters.items():
        yield f"## {title}"
        for name, thing in entries.items():
            yield from library_entry(name, thing, [*things.values()])
