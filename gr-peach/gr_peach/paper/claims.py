"""The paper's numerical claims, each decided from the recomputed figures."""

import math
from collections.abc import Iterator, Mapping
from itertools import count
from typing import NamedTuple

import peach_mimo as pm
from peach_mimo.metrics import decibels

from ..reporting.plots import Chart
from .figures import CONTAMINATIONS, Study, panel

Curve = Mapping[float, float]


class Claim(NamedTuple):
    claim: str
    computed: str
    holds: bool


def claims(study: Study, charts: Mapping[str, Chart]) -> list[Claim]:
    found = [
        *_degrees(charts["fig1_degree"]),
        *_power(study, charts["fig2_snr"]),
        *_robustness(charts),
        *_cost(),
    ]
    return [claim._replace(holds=bool(claim.holds)) for claim in found]


def markdown(found: list[Claim]) -> str:
    rows = (
        f"| {claim} | {computed} | {'holds' if holds else '**does not hold**'} |"
        for claim, computed, holds in found
    )
    return "\n".join(["| The paper says | Computed | Verdict |", "|---|---|---|", *rows, ""])


def _gaps(curve: Curve, other: Curve) -> list[float]:
    return [curve[x] - other[x] for x in curve]


def _passes(curve: Curve, other: Curve) -> float:
    """The first x from which `curve` stays below `other`."""
    return max((x + 1 for x in curve if curve[x] >= other[x]), default=0)


def _degrees(chart: Chart) -> Iterator[Claim]:
    clean, *contaminated = (chart.panels[panel(beta)] for beta in CONTAMINATIONS)
    for other, stated in (("MVU", 2), ("Diagonalized", 4)):
        degree = _passes(clean["PEACH"], clean[other])
        yield Claim(
            f"Without contamination, PEACH beats {other} from L = {stated}",
            f"from L = {degree}",
            degree == stated,
        )
    degree = max(_passes(c["PEACH"], c[other]) for c in contaminated for other in ("MVU", "Diagonalized"))
    yield Claim("Under contamination, PEACH beats MVU and Diagonalized", f"from L = {degree}", degree == 0)
    degrees = [
        max(_passes(c["W-PEACH"], c[o]) for c in chart.panels.values())
        for o in ("PEACH", "MVU", "Diagonalized")
    ]
    yield Claim(
        "W-PEACH beats PEACH, MVU and Diagonalized at any L",
        "from L = {}, {} and {}".format(*degrees),
        not any(degrees),
    )


def _power(study: Study, chart: Chart) -> Iterator[Claim]:
    clean, _, strong = panels = [chart.panels[panel(beta)] for beta in CONTAMINATIONS]
    least = min(min(_gaps(c["MVU"], c["Diagonalized"])) for c in panels)
    yield Claim("Diagonalized always beats MVU", f"by at least {least:.3f} dB", least > 0)
    floors = [
        float(decibels(pm.theory.error_floor(name, study.link(5, 0), 10))) for name in ("peach", "wpeach")
    ]
    above = min(
        min(clean[name].values()) - floor for name, floor in zip(("PEACH", "W-PEACH"), floors, strict=True)
    )
    yield Claim(
        "PEACH and W-PEACH have error floors even without contamination",
        "{:.1f} and {:.1f} dB at L = 10".format(*floors),
        0 <= above < 0.5,
    )
    gaps = [max(_gaps(c["W-PEACH"], c["MMSE"])) for c in panels]
    yield Claim(
        "Contamination narrows the gap to MMSE",
        "W-PEACH's widest gap is {:.1f}, {:.1f} and {:.2f} dB at β = 0, 0.1 and 1".format(*gaps),
        gaps[0] > gaps[1] > gaps[2],
    )
    yield Claim(
        "At β = 1, W-PEACH equals MMSE (read as: within 0.2 dB)", f"within {gaps[2]:.2f} dB", gaps[2] < 0.2
    )
    least = min(min(_gaps(c["Diagonalized"], c["PEACH"])) for c in (panels[1], strong))
    yield Claim(
        "Under contamination, PEACH beats Diagonalized at every SNR",
        f"its least lead is {least:.2f} dB",
        least > 0,
    )


def _robustness(charts: Mapping[str, Chart]) -> Iterator[Claim]:
    sizes = charts["fig3_antennas"].panels[panel(0)]
    rise = max(max(curve.values()) - curve[min(curve)] for curve in sizes.values())
    yield Claim(
        "L need not grow with the array (read as: the error rises by under 0.5 dB)",
        f"it rises by at most {rise:.2f} dB from {min(sizes['MMSE'])} to {max(sizes['MMSE'])} antennas",
        rise < 0.5,
    )
    printed, stable = (
        [max(_gaps(c[name], c["W-PEACH, exact"])) for c in charts["fig4_online"].panels.values()]
        for name in ("Online, as printed", "Online, stable")
    )
    yield Claim(
        "Algorithm 1 nearly equals the exact weights (read as: within 0.2 dB)",
        "it loses up to {:.1f}, {:.1f} and {:.1f} dB at L = 2, 4 and 8; our stable form {:.3f} dB".format(
            *printed, max(stable)
        ),
        max(printed) < 0.2,
    )
    curves = charts["fig5_statistics"].panels[panel(0)]
    online = curves["Online, estimated R"]
    for claim, other, ours in (
        (
            "With an estimated R, W-PEACH beats Diagonalized",
            "Diagonalized, true R",
            curves["W-PEACH, estimated R"],
        ),
        ("With an estimated R, online weights (stable form) beat exact ones", "W-PEACH, estimated R", online),
        ("With an estimated R, online weights (stable form) beat MMSE", "MMSE, estimated R", online),
    ):
        leads = _gaps(curves[other], ours)
        yield Claim(claim, f"its lead runs from {min(leads):.2f} to {max(leads):.2f} dB", min(leads) > 0)


def _cost() -> Iterator[Claim]:
    for name, label, stated in (("peach", "PEACH", 167), ("wpeach", "W-PEACH", 357)):
        size = math.ceil(pm.theory.break_even(name, 50, 2))
        yield Claim(
            f"At Q = 50 and L = 2, {label} is cheaper than MMSE from M = {stated}",
            f"from M = {size}",
            size == stated,
        )
    for frames, degree, stated in ((50, 2, 35), (100, 2, 73), (50, 4, 65), (100, 4, 135)):
        n_rx = next(
            n
            for n in count(1)
            if pm.theory.flops("wpeach", n, 10, frames, degree) < pm.theory.flops("mmse", n, 10, frames)
        )
        yield Claim(
            f"At Q = {frames} and L = {degree}, W-PEACH is cheaper from {stated} antennas (read as: ±5%)",
            f"from {n_rx}",
            abs(n_rx / stated - 1) <= 0.05,
        )
    total = pm.theory.flops("mmse", 200, 20, 0)
    yield Claim("MMSE at 200 x 20 takes 3.4e11 operations", f"{total:.2e}", round(total, -10) == 3.4e11)
