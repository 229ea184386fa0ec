"""Reading docstrings and signatures.

A docstring is paragraphs, indented formulas and tables, set off by blank lines. A table's entry is a name,
two or more spaces and a text, whose further lines are indented. Every argument has such an entry, in its own
class, in a base class, or in the library class that "The arguments are those of" names. A method whose
docstring begins with "Internal:" serves other modules of ours, and is not public.
"""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from types import ModuleType
from typing import Any

import peach_mimo as pm
from gnuradio import peach
from peach_mimo.coding.packets import Packet
from peach_mimo.files.recordings.recording import Recording
from peach_mimo.grid.estimate import GridEstimate
from peach_mimo.receiver.result import Result

RETURNED = (GridEstimate, Result, Packet, Recording)  # Users get these, and never construct them.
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
    wrapped = re.search(r"The arguments are those of `peach_mimo\.(\w+)`", thing.__doc__ or "")
    return (descriptions(getattr(pm, wrapped[1])) if wrapped else {}) | {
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
        and not (inspect.getdoc(member) or "").startswith("Internal:")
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
