"""A `Link` as named plain arrays: the content of a statistics file and of a `link` message.

docs/formats.md describes the names. A change to them needs a new VERSION and a migration here.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import checks
from ..frames import Array
from ..model.covariance import Covariance, total
from ..model.diagonal import Diagonal
from ..model.kronecker import Kronecker
from ..model.link import Link, checked_pilots
from ..model.per_user import PerUser, from_full

FORMAT = "gr-peach link"
VERSION = 2
_MEANS = ("channel_mean", "disturbance_mean")


def link_to_fields(link: Link) -> dict[str, Any]:
    """A link that uses nothing of version 2 is written as version 1, which every release reads."""
    fields: dict[str, Any] = {"format": FORMAT, "version": 1, "pilots": link.pilots}
    covariances = {"channel": link.channel} | {f"interferer{i}": c for i, c in enumerate(link.interferers)}
    if isinstance(link.noise, Covariance):
        covariances["noise"] = link.noise
    else:
        fields["noise"] = link.noise
    for name, covariance in covariances.items():
        for index, term in enumerate(covariance.terms):
            fields |= {f"{name}_{index}_{part}": array for part, array in _parts(term).items()}
    if link.check:
        fields["check"] = 1
    if link.check or any(name.endswith("_users") for name in fields):
        fields["version"] = 2
    return fields | {name: mean for name in _MEANS if (mean := getattr(link, name)) is not None}


def _parts(term: Covariance) -> dict[str, Array]:
    """The arrays of one term of a covariance, by the last part of their names."""
    if isinstance(term, PerUser):
        return {"users": term.covariances}
    if isinstance(term, Kronecker):
        return {"tx": term.tx, "rx": term.rx}
    return {"variances": term.diagonal()} if isinstance(term, Diagonal) else {"full": term.dense()}


def link_from_fields(fields: Mapping[str, Any]) -> Link:
    """The inverse of `link_to_fields`. A missing or unknown field raises ValueError."""
    unused = dict(fields)

    def take(name: str) -> Any:
        if name not in unused:
            raise ValueError(f"the field {name!r} is missing")
        return unused.pop(name)

    def covariance(name: str, columns: int) -> Covariance:
        """The sum of the terms NAME_0_…, NAME_1_… and so on, of which there must be one."""
        terms: list[Covariance] = []
        while not terms or any(key.startswith(f"{name}_{len(terms)}_") for key in unused):
            prefix = f"{name}_{len(terms)}_"
            if prefix + "variances" in unused:
                terms.append(Diagonal(take(prefix + "variances")))
            elif prefix + "users" in unused:
                terms.append(PerUser(take(prefix + "users")))
            elif prefix + "full" in unused:
                terms.append(from_full(prefix + "full", take(prefix + "full"), columns))
            else:
                terms.append(Kronecker(take(prefix + "tx"), take(prefix + "rx")))
        if len({term.size for term in terms}) > 1:
            raise ValueError(f"the terms of {name} differ in size")
        return total(terms)

    if str(unused.pop("format", "")) != FORMAT:
        raise ValueError(f"it is not a {FORMAT}: the field 'format' is missing or names something else")
    version = checks.integer("version", np.asarray(take("version")).item(), 1, 2**31)
    if version > VERSION:
        raise ValueError(
            f"it has format version {version}, and this release reads {VERSION}; upgrade gr-peach"
        )
    pilots = checked_pilots(take("pilots"))
    n_tx, n_pilots = pilots.shape
    interferers: list[Covariance] = []
    while any(key.startswith(f"interferer{len(interferers)}_") for key in unused):
        interferers.append(covariance(f"interferer{len(interferers)}", n_tx))
    noise = unused.pop("noise") if "noise" in unused else covariance("noise", n_pilots)
    channel = covariance("channel", n_tx)
    check = checks.integer("check", np.asarray(unused.pop("check", 0)).item(), 0, 1)
    means = {name: unused.pop(name, None) for name in _MEANS}
    if unused:
        raise ValueError(f"it has unknown fields: {', '.join(sorted(unused))}")
    return Link(pilots, channel, interferers, noise, check=bool(check), **means)
