"""Write docs/reference from the docstrings and from the blocks' YAML.

usage: reference.py             write the pages
       reference.py --missing   list the public things and arguments that have no description

A docstring is paragraphs, indented formulas and tables, set off by blank lines. A table's entry is a name,
two or more spaces and a text, whose further lines are indented. Every argument has such an entry.
"""

import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import yaml

import peach_mimo as pm
from gnuradio import peach
from peach_mimo.coding.packets import Packet
from peach_mimo.files.recordings.recording import Recording
from peach_mimo.grid.estimate import GridEstimate
from peach_mimo.receiver.result import Result

ROOT = Path(__file__).resolve().parent.parent
NOTICE = "<!-- Written by scripts/reference.py. Edit {}, and run that script. -->"
RETURNED = (GridEstimate, Result, Packet, Recording)  # Users get these, and never construct them.
CHAPTERS = {
    "model": "Links and covariances",
    "estimators": "Estimators",
    "learning": "Learning",
    "grid": "Resource grids",
    "waveforms": "Frames and transmitters",
    "receiver": "Receiving",
    "coding": "Constellations and packets",
    "simulation": "Simulation",
    "files": "Files",
    "metrics": "Measures",
    "plot": "Plots",
    "theory": "Closed forms",
}
SCHEDULER_METHODS = {"start", "stop", "forecast", "work", "general_work", "handle_general_work"}
TABLE_ENTRY = re.compile(r"(\S+(?: \S+)*?) {2,}(\S.*)")


def table(paragraph: str) -> list[list[str]]:
    """The [name, text] entries, or none if the paragraph is not a table."""
    entries: list[list[str]] = []
    for line in paragraph.splitlines():
        if entries and line.startswith(" "):
            entries[-1][1] += " " + line.strip()
        elif entry := TABLE_ENTRY.fullmatch(line):
            entries.append(list(entry.groups()))
        else:
            return []
    return entries


def is_ours(thing: Any) -> bool:
    return thing.__module__.startswith(("peach_mimo", "gnuradio.peach"))


def own_docstrings(thing: Any) -> list[str]:
    """For a class, its own and then those of our base classes."""
    if not inspect.isclass(thing):
        return [inspect.getdoc(thing) or ""]
    return [inspect.cleandoc(each.__doc__) for each in thing.__mro__ if is_ours(each) and each.__doc__]


def descriptions(thing: Any) -> dict[str, str]:
    """The text for each name in the tables of a docstring. A class's own entry wins over its base's."""
    return {
        name: text
        for docstring in reversed(own_docstrings(thing))
        for paragraph in docstring.split("\n\n")
        for names, text in table(paragraph)
        for name in names.split(", ")
    }


def arguments(thing: Any) -> list[str]:
    if thing in RETURNED or not callable(thing) or thing is peach.BlockError:
        return []
    return [name for name in inspect.signature(thing).parameters if name not in ("self", "cls")]


def members(cls: type, public: list[Any]) -> dict[str, Any]:
    """The methods and properties of a class, but for those that a `public` base class documents."""
    inherited = {name for base in cls.__mro__[1:] if base in public for name in dir(base)}
    names = [name for base in cls.__mro__ if is_ours(base) for name in vars(base)]
    found = {name: getattr(cls, name) for name in names if name == "__call__" or not name.startswith("_")}
    return {
        name: member
        for name, member in found.items()
        if name not in inherited | SCHEDULER_METHODS
        and (inspect.isroutine(member) or isinstance(member, property | cached_property))
    }


def public_things(package: ModuleType, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name in getattr(package, "__all__", ()):
        if inspect.ismodule(thing := getattr(package, name)):
            yield from public_things(thing, f"{name}.")
        else:
            yield prefix + name, thing


def library() -> dict[str, Any]:
    return dict(public_things(pm)) | {cls.__name__: cls for cls in RETURNED}


def block_descriptions() -> list[dict[str, Any]]:
    blocks = [yaml.safe_load(path.read_text()) for path in (ROOT / "grc").glob("*.yml")]
    return sorted(
        blocks, key=lambda block: (block["category"] != "[PEACH]/Setup", block["category"], block["label"])
    )


def parameter_line(block: dict[str, Any], label: str) -> str | None:
    """The line of a block's documentation that begins `Label:`, or `Label, Other Label:`."""
    for line in block["documentation"].splitlines():
        if ":" in line and label in line.partition(":")[0].split(", "):
            return line
    return None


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


def escaped(text: str) -> str:
    """Prose in which Markdown leaves |x|, a * b and <name> alone. Code spans stay as they are."""
    parts = re.split(r"(`[^`]*`)", text)
    return "".join(part if part.startswith("`") else re.sub(r"([|*<])", r"\\\1", part) for part in parts)


def markdown_table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(re.sub(r"(?<!\\)\|", r"\\|", cell) for cell in line) + " |" for line in lines
    )


def markdown(docstring: str) -> Iterator[str]:
    for paragraph in filter(None, docstring.split("\n\n")):
        if paragraph.startswith(" "):
            yield f"```text\n{textwrap.dedent(paragraph)}\n```"
        elif entries := table(paragraph):
            yield markdown_table(
                ["Name", "Meaning"], [[f"`{name}`", escaped(text)] for name, text in entries]
            )
        else:
            yield escaped(paragraph)


def call(name: str, thing: Any) -> str:
    """The signature without its types, which the descriptions give in words."""
    parameters = inspect.signature(thing).parameters
    bare = [parameters[each].replace(annotation=inspect.Parameter.empty) for each in arguments(thing)]
    return f"{name}{inspect.Signature(bare)}"


def library_entry(name: str, thing: Any, public: list[Any]) -> Iterator[str]:
    yield f"### {name}"
    if thing not in RETURNED:
        yield "```text\n" + textwrap.fill(call(f"pm.{name}", thing), 100, subsequent_indent="    ") + "\n```"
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
            yield from markdown(f"**`{title}`** {docstring}".replace("**", "\0"))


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
            yield from (each.replace("\0", "**") for each in library_entry(name, thing, [*things.values()]))


def block_entry(block: dict[str, Any]) -> Iterator[str]:
    yield f"### {block['label']}"
    cls = getattr(peach, name := block["id"].removeprefix("peach_"), None)
    if cls:
        yield "```text\n" + textwrap.fill(call(f"peach.{name}", cls), 100, subsequent_indent="    ") + "\n```"
    keywords = {}
    if cls:  # The YAML's `make` says which parameter becomes which Python argument.
        make = re.sub(r"\$\{\s*(\w+)\s*\}", r"\1", block["templates"]["make"])
        keywords = {
            word: key
            for key, value in re.findall(r"(\w+)=(.*?)(?=, \w+=|\)$)", make)
            for word in re.findall(r"\w+", value)
        }
    rows, used = [], set()
    for parameter in block["parameters"]:
        line = parameter_line(block, parameter["label"]) or ""
        labels = dict(zip(parameter.get("options", []), parameter.get("option_labels", []), strict=False))
        default = labels.get(parameter["default"]) or (
            f"`{parameter['default']}`" if parameter["default"] != "" else ""
        )
        text = "likewise" if line in used else escaped(line.partition(":")[2].strip())
        argument = keywords.get(parameter["id"])
        rows.append(
            [parameter["label"], *([f"`{argument}`" if argument else ""] if cls else []), default, text]
        )
        used.add(line)
    for paragraph in block["documentation"].split("\n\n"):
        lines = [escaped(line.strip()) for line in paragraph.splitlines() if line not in used]
        if lines:
            yield lines[0] if len(lines) == 1 else "\n".join(f"- {line}" for line in lines)
    yield markdown_table(["Parameter", *(["In Python"] if cls else []), "Default", "Meaning"], rows)
    methods = members(cls, []).items() if cls else ()
    rows = [
        [f"`{call(key, each)}`", escaped((inspect.getdoc(each) or "").split("\n\n")[0].replace("\n", " "))]
        for key, each in methods
    ]
    if rows:
        yield markdown_table(["Method", "Meaning"], rows)


def blocks_page() -> Iterator[str]:
    categories: dict[str, list[dict[str, Any]]] = {}
    for block in block_descriptions():
        categories.setdefault(block["category"].removeprefix("[PEACH]/"), []).append(block)
    yield "# Block reference"
    yield NOTICE.format("grc/*.yml or the docstrings")
    yield "`from gnuradio import peach`. [Blocks](../blocks.md) has their tags, messages and faults."
    anchors = {
        block["label"]: re.sub(r"[^\w -]", "", block["label"]).lower().replace(" ", "-")
        for block in block_descriptions()
    }
    links = [
        ", ".join(f"[{block['label']}](#{anchors[block['label']]})" for block in each)
        for each in categories.values()
    ]
    yield markdown_table(
        ["Under PEACH", "Blocks"], [list(row) for row in zip(categories, links, strict=True)]
    )
    for title, blocks in categories.items():
        yield f"## {title}"
        for block in blocks:
            yield from block_entry(block)


def pages() -> dict[Path, str]:
    folder = ROOT / "docs" / "reference"
    return {
        folder / "library.md": "\n\n".join(library_page()) + "\n",
        folder / "blocks.md": "\n\n".join(blocks_page()) + "\n",
    }


if __name__ == "__main__":
    if sys.argv[1:] == ["--missing"]:
        sys.exit("\n".join(missing()) or 0)
    for path, text in pages().items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
