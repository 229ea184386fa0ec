"""Reading the dictionaries that describe NR's users. Keys are matched whole."""

from collections.abc import Collection, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np

from ... import checks

_UNSUPPORTED = {
    "frequency_hopping": "frequency hopping",
    "ptrs": "PT-RS",
    "pt_rs": "PT-RS",
    "pt-rs": "PT-RS",
    "pucch": "PUCCH",
    "prach": "PRACH",
    "repetition": "PUSCH repetition",
    "repetitions": "PUSCH repetition",
}
# Any dictionary may say that one of these is off, which is also the default wherever it is a key.
SWITCHES = {*_UNSUPPORTED, "hopping", "transform_precoding", "uci", "harq_id", "rv"}
# What logs and other tools call some keys. Their spelling would suggest another.
_OTHER_NAMES = {
    "ndi": "new_data",
    "tbs": "payload_bytes",
    "rb_start": "first_prb",
    "rb_size": "prbs",
    "layers": "dmrs.ports",
    "ports": "dmrs.ports",
}
_OFF: tuple[Any, ...] = (None, False, "none", "disabled", "off", "neither", [], {})  # 0 equals False.


def is_off(value: Any) -> bool:
    return not isinstance(value, np.ndarray) and value in _OFF


def known_keys(what: str, given: Any, known: Collection[str]) -> dict[str, Any]:
    """`given` without its comment and the features that it turns off. Any other key must be `known`."""
    if not isinstance(given, Mapping):
        raise ValueError(f"{what} must be a dictionary with some of the keys {', '.join(known)}")
    kept = {
        str(key): value
        for key, value in given.items()
        if key != "comment" and not (key in SWITCHES and is_off(value))
    }
    unknown = sorted(kept.keys() - set(known))
    for key in unknown:
        if feature := _UNSUPPORTED.get("frequency_hopping" if key == "hopping" else key.lower()):
            raise ValueError(f'"{key}" asks for {feature}, which is not supported; docs/nr.md says what is')
    if unknown:
        nearest = _nearest(unknown[0].lower(), known)
        hint = f". Did you mean {nearest}? The keys of {what} are" if nearest else f"; {what} has"
        raise ValueError(f"unknown keys {', '.join(unknown)}{hint} {', '.join(known)}")
    return kept


def _nearest(key: str, known: Collection[str]) -> str | None:
    """In quotes; or for a key within another, as the dictionary that holds it."""
    outer, _, inner = _OTHER_NAMES.get(key, key).partition(".")
    if outer in known:
        return f'"{outer}": {{"{inner}": …}}' if inner else f'"{outer}"'
    return next((f'"{each}"' for each in get_close_matches(key, known, 1, cutoff=0.5)), None)


class Keys:
    """The checked values of the dictionary `given`. Messages call it `what`, and give keys the `prefix`.

    A key with None as its `default` is required.
    """

    def __init__(self, what: str, given: Any, known: Collection[str], prefix: str = "") -> None:
        self._given, self._prefix = known_keys(what, given, known), prefix

    def __contains__(self, key: str) -> bool:
        return key in self._given

    def value(self, key: str, default: Any) -> Any:
        if default is None and key not in self._given:
            raise ValueError(f'the key "{self._prefix}{key}" is missing')
        return self._given.get(key, default)

    def integer(self, key: str, default: int | None, low: int, high: int) -> int:
        return checks.integer(self._prefix + key, self.value(key, default), low, high)

    def number(self, key: str, default: float | None, low: float, high: float) -> float:
        return checks.number(self._prefix + key, self.value(key, default), low, high)

    def choice(self, key: str, default: str | None, options: Collection[str]) -> str:
        value = self.value(key, default)
        return checks.choice(self._prefix + key, value.lower() if isinstance(value, str) else value, options)

    def flag(self, key: str, default: bool) -> bool:
        value = self.value(key, default)
        if not np.isscalar(value) or value not in (True, False, "enabled"):
            raise ValueError(f"{self._prefix}{key} must be true or false, not {value!r}")
        return bool(value)

    def integers(self, key: str, default: tuple[int, ...], low: int, high: int) -> tuple[int, ...]:
        """A list of different whole numbers from `low` to `high`, for which a single one may stand."""
        name, values = self._prefix + key, self.value(key, default)
        values = values if isinstance(values, list | tuple | range) or np.ndim(values) else [values]
        result = tuple(checks.integer(f"each of {name}", value, low, high) for value in values)
        if not result or len(set(result)) < len(result):
            raise ValueError(f"{name} must list at least one number, and none twice, not {list(result)}")
        return result
