"""Writing Markdown."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any

from .docstrings import arguments, table

NOTICE = "<!-- Written by scripts/reference.py. Edit {}, and run that script. -->"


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


def signature(name: str, thing: Any) -> str:
    return "```text\n" + textwrap.fill(call(name, thing), 100, subsequent_indent="    ") + "\n```"
