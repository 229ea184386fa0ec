"""Write docs/reference from the docstrings and from the blocks' YAML.

usage: reference.py             write the pages
       reference.py --check     list what is public and has no description, and pages that are out of date
"""

import inspect
import sys
from collections.abc import Iterator
from pathlib import Path

from manual.blocks import ROOT, block_descriptions, blocks_page, parameter_line
from manual.docstrings import arguments, descriptions, library, members, public_things
from manual.library import library_page

from gnuradio import peach


def missing() -> Iterator[str]:
    """A line for each public thing or argument without a description."""
    things = library() | dict(public_things(peach))
    for name, thing in things.items():
        if not thing.__doc__:
            yield f"{name}: no docstring"
        yield from (f"{name}: {each}" for each in arguments(thing) if each not in descriptions(thing))
        for key, member in members(thing, [*things.values()]).items() if inspect.isclass(thing) else ():
            if not inspect.getdoc(member) and key not in descriptions(thing):
                yield f"{name}.{key}: no docstring"
            needed = arguments(member)
            if not (key.startswith("set_") and len(needed) == 1):
                yield from (f"{name}.{key}: {each}" for each in needed if each not in descriptions(member))
    for block in block_descriptions():
        labels = [parameter["label"] for parameter in block["parameters"]]
        yield from (f"{block['id']}.block.yml: {each}" for each in labels if not parameter_line(block, each))


def pages() -> dict[Path, str]:
    folder = ROOT / "docs" / "reference"
    return {
        folder / "library.md": "\n\n".join(library_page()) + "\n",
        folder / "blocks.md": "\n\n".join(blocks_page()) + "\n",
    }


def stale() -> Iterator[str]:
    for path, text in pages().items():
        if not path.exists() or path.read_text() != text:
            yield f"{path.relative_to(ROOT)} is out of date; run scripts/reference.py"


if __name__ == "__main__":
    if sys.argv[1:] == ["--check"]:
        sys.exit("\n".join([*missing(), *stale()]) or 0)
    for path, text in pages().items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
