"""Internal: what the descriptions in grc/ call while a flowgraph is edited. No generated script uses it.

A description alone cannot do three things. GRC takes a port count that fails to evaluate for 1, and deletes
the other ports' wires. It shows a failed check as its bare expression. And a default is the same text on any
canvas. Each needs the block that is being edited, which GRC does not pass to an expression, so `_caller`
takes it from the call stack. Nothing of GRC is imported or replaced.

Conditions and counts come as text, so that their failure to evaluate is ours to explain. A port's expression
reaches this module by `__import__`, since a new block counts its ports before it runs its imports.
"""

import math
import re
import sys
from collections.abc import Callable, Mapping
from traceback import walk_stack
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

from peach_mimo import checks

_FRAME_KINDS = ("peach_nr_frame", "peach_frame")
# By a kind of variable that a canvas may lack: what a default takes from it, and what stands in for that.
_STAND_INS = {
    "peach_link": {"peach_link_0.n_rx": "32", "peach_link_0.n_tx": "{frame}.n_tx"},
    "peach_nr_frame": {"peach_nr_frame_0": "{frame}"},
}
_last_values: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()  # by variable block
_settled: dict[str, WeakSet[Any]] = {kind: WeakSet() for kind in _STAND_INS}  # blocks that have seen one


def _caller(function: str, local: str) -> Any:
    """A local variable of the nearest of GRC's functions with that name that has one, or None."""
    frames = (frame for frame, _ in walk_stack(sys._getframe()) if frame.f_code.co_name == function)
    return next((frame.f_locals[local] for frame in frames if local in frame.f_locals), None)


def _checked_block() -> Any:
    return _caller("_run_asserts", "self")


def _complain(block: Any, message: str) -> None:
    if message not in block.get_error_messages():
        block.add_error_message(message)


def _evaluated(block: Any, expression: str) -> Any:
    """The value of an expression in the block's parameters; or None, and then the block shows why."""
    used = [block.params[key] for key in dict.fromkeys(re.findall(r"\w+", expression)) if key in block.params]
    if any(parameter.get_error_messages() for parameter in used):
        return None
    try:
        return block.evaluate(expression)
    except (ValueError, OSError) as error:
        _complain(block, str(error))
    except (TypeError, AttributeError, IndexError) as error:
        labels = " or ".join(parameter.name for parameter in used)
        _complain(block, f"{labels} is of the wrong kind ({error}); see the Documentation tab for what fits.")
    return None


def check(condition: str, message: str) -> bool:
    """Unless the `condition` holds, show the `message`: a cause and a fix, with parameters in braces."""
    block = _checked_block()
    if _evaluated(block, f"bool({condition})") is False:
        _complain(block, message.format_map(block.namespace))
    return True  # or GRC would add the expression


def _check_parameter(key: str, condition: str, fix: str) -> bool:
    return check(condition, f"{_checked_block().params[key].name} is {{{key}!r}}; {fix}.")


def within(key: str, least: float, most: float = math.inf) -> bool:
    """Check that a parameter is a number in a range. One whose default is None may also be that."""
    condition = f"{least} <= {key}" + (f" <= {most}" if most < math.inf else "")
    fix = f"set it from {least} to {most}" if most < math.inf else f"set it to {least} or more"
    if _checked_block().params[key].default == "None":
        condition, fix = f"{key} is None or {condition}", f"{fix}, or to None"
    return _check_parameter(key, condition, fix)


def listed(key: str) -> bool:
    """Check that a parameter, which may be an expression, comes to one of its options."""
    options = list(_checked_block().params[key].options)
    return _check_parameter(key, f"{key} in {options}", f"set it to one of {', '.join(options)}")


def for_each_user(*keys: str, unless: str = "False") -> bool:
    """Check that lists have one value, or one for each user. One that is empty by default may stay so."""
    for key in keys:
        lengths = "0, 1, n_tx" if _checked_block().params[key].default == "[]" else "1, n_tx"
        fix = "give one value for all users, or one for each of the {n_tx}"
        _check_parameter(key, f"{unless} or len({key}) in ({lengths})", fix)
    return True


def names_a_block(key: str) -> bool:
    """Check that a parameter is empty, or the id of an enabled block."""
    ids = ["", *(block.name for block in _checked_block().parent.iter_enabled_blocks())]
    return _check_parameter(key, f"{key} in {ids}", "no enabled block has that id, so correct or clear it")


def ports(count: str, fix: str) -> int:
    """How many of a port to show: `count`, and never so few that a wire would go.

    A wire on a port too many is an error, which offers the `fix`.
    """
    port = _caller("default_eval_func", "instance")
    block, group = port.parent_block, [port, *port.clones]
    ends = {end for wire in block.parent.connections for end in (wire.source_port, wire.sink_port)}
    wired = max([index + 1 for index, each in enumerate(group) if each in ends] + [_stored_ports(port)])
    wanted = _evaluated(block, count)
    if wanted is None:
        return max(wired, len(group))
    if wired > wanted:
        surplus = f"{port._base_name}{wired - 1}" if wired > 1 else port._base_name
        _complain(block, f"The port {surplus} has a wire, but no longer exists; delete the wire, or {fix}.")
    return max(wired, int(wanted))


def _stored_ports(port: Any) -> int:
    """While a file is opened or an edit undone: how many of this port the wires that are yet to come need."""
    needed = 0
    for wire in (_caller("import_data", "data") or {}).get("connections", []):
        name, key = wire[:2] if port.is_source else wire[2:4]
        # Stream ports are numbered through the block, and message ports as in0, in1 …
        prefix, first = ("", int(port.key)) if port.key.isdigit() else (port._base_name, 0)
        if name == port.parent_block.name and (number := re.fullmatch(rf"{prefix}(\d+)", str(key))):
            needed = max(needed, int(number[1]) - first + 1)
    return min(needed, checks.MAX_RX)


def value(build: Callable[[Mapping[str, Any]], Any], parameters: Mapping[str, Any]) -> Any:
    """A variable's value. While it is wrong, the variable shows why, and other blocks see its last good one.

    That keeps the wires of GNU Radio's own blocks too, such as a Vector to Streams with a port for each user.
    """
    block = sys._getframe(2).f_locals.get("variable_block")  # where GRC evaluates it for the other blocks
    try:
        built = build(parameters)
    except Exception as error:
        if (checked := _caller("_validate_var_value", "self")) is not None:
            return _complain(checked, str(error))
        if block is not None and block in _last_values:
            return _last_values[block]
        raise
    if block is not None:
        _last_values[block] = built
    return built


def fit_defaults() -> bool:
    """On a canvas with a frame, rewrite the defaults that name a kind of variable which it has never had.

    This comes first among a block's checks, since it clears their messages.
    """
    block = _checked_block()
    canvas = block.parent.blocks
    frame = next((each.name for each in canvas if each.key in _FRAME_KINDS and each.enabled), None)
    fitted = {key: each.value for key, each in block.params.items() if each.value == each.default}
    for kind, stand_ins in _STAND_INS.items():
        if any(each.key == kind for each in canvas):
            _settled[kind].add(block)
        if frame and block not in _settled[kind]:
            for name, stand_in in stand_ins.items():
                fitted = {
                    key: text.replace(name, stand_in.format(frame=frame)) for key, text in fitted.items()
                }
    _set_values(block, fitted)
    return True


def unused(key: str) -> bool:
    """Clear a parameter that is hidden, if it has an error. GRC would show that all the same."""
    block = _checked_block()
    if block.params[key].hide == "all" and block.params[key].get_error_messages():
        _set_values(block, {key: "None"})
    return True


def _set_values(block: Any, texts: Mapping[str, str]) -> None:
    if changed := {key: text for key, text in texts.items() if text != block.params[key].value}:
        for key, text in changed.items():
            block.params[key].set_value(text)
        block.rewrite()
        for child in block.children():
            child.validate()
