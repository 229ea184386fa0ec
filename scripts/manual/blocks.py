"""The blocks' page, from their descriptions in grc/ and their classes."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from gnuradio import peach

from .docstrings import arguments, descriptions, members
from .markdown import NOTICE, call, escaped, markdown_table, signature

ROOT = Path(__file__).resolve().parents[2]


def block_descriptions() -> list[dict[str, Any]]:
    blocks = [yaml.safe_load(path.read_text()) for path in (ROOT / "grc").glob("*.yml")]
    return sorted(blocks, key=lambda block: (block["category"], block["label"]))


def parameter_line(block: dict[str, Any], label: str) -> str | None:
    """The line of a block's documentation that begins `Label:`, or `Label, Other Label:`, with any units."""
    for line in block["documentation"].splitlines():
        named = line.partition(":")[0].split(", ") if ":" in line else []
        if label in named or label.split(" (")[0] in named:
            return line
    return None


def python_names(block: dict[str, Any]) -> dict[str, str]:
    """For each parameter's id, the Python argument that it goes into, as the YAML's `make` says."""
    make = block["templates"]["make"].splitlines()[0]
    return {
        parameter: argument
        for argument, value in re.findall(r"(\w+)=(.*?)(?=, \w+=|\)$)", make)
        for parameter in re.findall(r"\$\{\s*(\w+)\s*\}", value)
        if parameter == argument or f"{parameter}=" not in make
    }


def default(parameter: dict[str, Any]) -> str:
    """As the Companion shows it."""
    labels = dict(zip(parameter.get("options", []), parameter.get("option_labels", []), strict=False))
    value = parameter["default"]
    return labels.get(value) or (f"`{value}`" if value != "" else "")


def choices(parameter: dict[str, Any]) -> str:
    """The values that stand behind a list's labels, unless they are only yes and no."""
    options = [each for each in parameter.get("options", []) if each not in ("", "True", "False")]
    return ", ".join(f"`{each}`" for each in options)


def parameter_table(block: dict[str, Any], cls: type | None) -> str:
    names = python_names(block) if cls else {}
    rows = []
    for parameter in block["parameters"]:
        text = escaped((parameter_line(block, parameter["label"]) or "").partition(":")[2].strip())
        if options := choices(parameter):
            text += f" In a .grc file: {options}."
        argument = f"`{names[parameter['id']]}`" if parameter["id"] in names else ""
        rows.append([parameter["label"], argument, default(parameter), text])
    if cls is None:  # A variable has no class.
        return markdown_table(["Parameter", "Default", "Meaning"], [[row[0], *row[2:]] for row in rows])
    for argument in arguments(cls):
        if argument not in names.values():
            rows.append(["", f"`{argument}`", "", escaped(descriptions(cls)[argument])])
    return markdown_table(["Parameter", "In Python", "Default", "Meaning"], rows)


def block_entry(block: dict[str, Any]) -> Iterator[str]:
    yield f"### {block['label']}"
    name = block["id"].removeprefix("peach_")
    if cls := getattr(peach, name, None):
        yield signature(f"peach.{name}", cls)
    in_table = {parameter_line(block, parameter["label"]) for parameter in block["parameters"]}
    for paragraph in block["documentation"].split("\n\n"):
        if lines := [escaped(line.strip()) for line in paragraph.splitlines() if line not in in_table]:
            yield lines[0] if len(lines) == 1 else "\n".join(f"- {line}" for line in lines)
    yield parameter_table(block, cls)
    if methods := members(cls, []) if cls else {}:
        rows = [[f"`{call(key, each)}`", escaped(summary(each))] for key, each in methods.items()]
        yield markdown_table(["Method", "Meaning"], rows)


def summary(method: Any) -> str:
    return (inspect.getdoc(method) or "").split("\n\n")[0].replace("\n", " ")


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
