"""The rules by which a claim of the paper gets its verdict, and the table of verdicts."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from .figures import DEGREES

TIE_DB = 0.2  # Two errors this close are one line in the paper's figures. It is 5% of the MSE.
ROUNDING = 0.05  # of a size: about what can be read off one of the paper's figures

Verdict = Literal["holds", "rounding", "from_degree", "tie", "false"]


@dataclass(frozen=True)
class Claim:
    claim: str  # what the paper says
    computed: str  # what we find
    verdict: Verdict
    from_degree: int | None = None  # with the verdict of that name

    @property
    def holds(self) -> bool:
        """Whether the statement can stand as it is."""
        return self.verdict in ("holds", "rounding")

    @property
    def in_words(self) -> str:
        return {
            "holds": "holds",
            "rounding": "holds but for rounding",
            "from_degree": f"holds from L = {self.from_degree}",
            "tie": f"a tie within {TIE_DB} dB",
            "false": "false",
        }[self.verdict]

    def as_json(self) -> dict[str, Any]:
        names = "claim", "computed", "holds", "verdict", "from_degree"
        return {name: getattr(self, name) for name in names}


def true_or_false(claim: str, computed: str, is_true: bool) -> Claim:
    return Claim(claim, computed, "holds" if is_true else "false")


def by_size(claim: str, computed: str, size: int, stated: int) -> Claim:
    """For a claim that something happens at the size `stated`."""
    if size == stated:
        return Claim(claim, computed, "holds")
    return Claim(claim, computed, "rounding" if abs(size - stated) <= ROUNDING * stated else "false")


def by_degree(claim: str, computed: str, degree: int, stated: int = 0) -> Claim:
    """For a claim about all degrees from `stated` on, which is found to be true from `degree` on."""
    if degree <= stated:
        return Claim(claim, computed, "holds")
    if degree in DEGREES:
        return Claim(claim, computed, "from_degree", degree)
    return Claim(claim, computed, "false")


def by_lead(claim: str, leads_db: Iterable[float]) -> Claim:
    """For a claim that one estimator beats another, given by how much its error is lower at each point."""
    leads = sorted(leads_db)
    least, most = leads[0], leads[-1]
    computed = f"its lead runs from {least:.3f} to {most:.3f} dB"
    if least > 0:
        return Claim(claim, computed, "holds")
    return Claim(claim, computed, "tie" if least >= -TIE_DB else "false")


_LEGEND = f"""\
| Verdict | Rule |
|---|---|
| holds | It is true at every point that was computed. |
| holds but for rounding | The paper's number is not ours, but within {ROUNDING:.0%} of it. |
| holds from L = … | It is true from that degree up to {DEGREES[-1]}, the highest computed. |
| a tie within {TIE_DB} dB | The one said to be better is behind somewhere, but never by more. |
| **false** | None of these. |
"""


def markdown(claims: Iterable[Claim]) -> str:
    lines = ["# The paper's claims", "", "| The paper says | Computed | Verdict |", "|---|---|---|"]
    for each in claims:
        verdict = "**false**" if each.verdict == "false" else each.in_words
        lines.append(f"| {each.claim} | {each.computed} | {verdict} |")
    lines += [
        "",
        "`gr-peach reproduce` writes this page, and gives the verdicts by these rules:",
        "",
        _LEGEND,
    ]
    return "\n".join(lines)
