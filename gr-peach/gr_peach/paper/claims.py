"""The paper's numerical claims, each decided from the recomputed figures by a rule of `verdicts`."""

import math
from collections.abc import Iterator, Mapping
from itertools import count

import peach_mimo as pm
from peach_mimo.metrics import decibels

from ..reporting.plots import Chart
from .figures import CONTAMINATIONS, FIGURE_2_DEGREE, SNR_DB, Study, panel
from .verdicts import TIE_DB, Claim, by_degree, by_lead, by_size, true_or_false

Curve = Mapping[float, float]  # the NMSE in dB at each x

_FLAT_DB = 0.5  # the most that a curve may move and still be called flat


def claims(study: Study, charts: Mapping[str, Chart]) -> list[Claim]:
    return [
        *_about_the_degree(charts["fig1_degree"]),
        *_about_the_snr(study, charts["fig2_snr"]),
        _about_the_array_size(charts["fig3_antennas"]),
        _about_algorithm_1(charts["fig4_online"]),
        *_about_estimated_statistics(charts["fig5_statistics"]),
        *_about_the_cost(),
    ]


def _leads_db(better: Curve, worse: Curve) -> list[float]:
    """By how much `better` has the lower error, at each x."""
    return [worse[x] - better[x] for x in better]


def _wins_from(better: Curve, worse: Curve) -> int:
    """The degree from which `better` stays below `worse`; past the last, if it does not end there."""
    losing_degrees = [int(degree) for degree in better if better[degree] >= worse[degree]]
    return max(losing_degrees, default=-1) + 1


def _about_the_degree(chart: Chart) -> Iterator[Claim]:
    clean, *contaminated = (chart.panels[panel(beta)] for beta in CONTAMINATIONS)
    for other, stated in (("MVU", 2), ("Diagonalized", 4)):
        degree = _wins_from(clean["PEACH"], clean[other])
        claim = f"Without contamination, PEACH beats {other} from L = {stated}"
        yield by_degree(claim, f"from L = {degree}", degree, stated)

    for claim, name, others, panels in (
        (
            "Under contamination, PEACH beats MVU and Diagonalized",
            "PEACH",
            ("MVU", "Diagonalized"),
            contaminated,
        ),
        (
            "W-PEACH beats PEACH, MVU and Diagonalized at any L",
            "W-PEACH",
            ("PEACH", "MVU", "Diagonalized"),
            [clean, *contaminated],
        ),
    ):
        degrees = {
            other: max(_wins_from(curves[name], curves[other]) for curves in panels) for other in others
        }
        computed = ", ".join(f"{other} from L = {degree}" for other, degree in degrees.items())
        yield by_degree(claim, computed, max(degrees.values()))


def _about_the_snr(study: Study, chart: Chart) -> Iterator[Claim]:
    panels = [chart.panels[panel(beta)] for beta in CONTAMINATIONS]
    clean, *contaminated = panels
    yield by_lead(
        "Diagonalized always beats MVU",
        [lead for curves in panels for lead in _leads_db(curves["Diagonalized"], curves["MVU"])],
    )

    link = study.link(SNR_DB, 0)
    floors_db = {
        label: float(decibels(pm.theory.error_floor(name, link, FIGURE_2_DEGREE)))
        for name, label in (("peach", "PEACH"), ("wpeach", "W-PEACH"))
    }
    above_floor_db = min(min(clean[label].values()) - floor for label, floor in floors_db.items())
    yield true_or_false(
        "PEACH and W-PEACH have error floors even without contamination",
        f"{floors_db['PEACH']:.1f} and {floors_db['W-PEACH']:.1f} dB at L = {FIGURE_2_DEGREE}",
        0 <= above_floor_db < _FLAT_DB,
    )

    gaps_db = [max(_leads_db(curves["MMSE"], curves["W-PEACH"])) for curves in panels]
    yield true_or_false(
        "Contamination narrows the gap to MMSE",
        "W-PEACH's widest gap is {:.1f}, {:.1f} and {:.2f} dB at β = 0, 0.1 and 1".format(*gaps_db),
        gaps_db[0] > gaps_db[1] > gaps_db[2],
    )
    yield true_or_false(
        f"At β = 1, W-PEACH equals MMSE (read as: within {TIE_DB} dB)",
        f"within {gaps_db[2]:.2f} dB",
        gaps_db[2] < TIE_DB,
    )
    yield by_lead(
        "Under contamination, PEACH beats Diagonalized at every SNR",
        [lead for curves in contaminated for lead in _leads_db(curves["PEACH"], curves["Diagonalized"])],
    )


def _about_the_array_size(chart: Chart) -> Claim:
    curves = chart.panels[panel(0)]
    smallest, largest = min(curves["MMSE"]), max(curves["MMSE"])
    rise_db = max(max(curve.values()) - curve[smallest] for curve in curves.values())
    return true_or_false(
        f"L need not grow with the array (read as: the error rises by under {_FLAT_DB} dB)",
        f"it rises by at most {rise_db:.2f} dB from {smallest} to {largest} antennas",
        rise_db < _FLAT_DB,
    )


def _about_algorithm_1(chart: Chart) -> Claim:
    def losses_db(name: str) -> list[float]:
        """The largest against the exact weights, at each degree."""
        return [max(_leads_db(curves["W-PEACH, exact"], curves[name])) for curves in chart.panels.values()]

    printed, stable = losses_db("Online, as printed"), losses_db("Online, stable")
    return true_or_false(
        f"Algorithm 1 nearly equals the exact weights (read as: within {TIE_DB} dB)",
        "as printed it loses up to {:.1f}, {:.1f} and {:.1f} dB at L = 2, 4 and 8; ".format(*printed)
        + f"our stable form {max(stable):.3f} dB",
        max(printed) < TIE_DB,
    )


def _about_estimated_statistics(chart: Chart) -> Iterator[Claim]:
    curves = chart.panels[panel(0)]
    for claim, better, worse in (
        ("W-PEACH beats Diagonalized", "W-PEACH, estimated R", "Diagonalized, true R"),
        ("online weights (stable form) beat exact ones", "Online, estimated R", "W-PEACH, estimated R"),
        ("online weights (stable form) beat MMSE", "Online, estimated R", "MMSE, estimated R"),
    ):
        yield by_lead(f"With an estimated R, {claim}", _leads_db(curves[better], curves[worse]))


def _about_the_cost() -> Iterator[Claim]:
    for name, label, stated in (("peach", "PEACH", 167), ("wpeach", "W-PEACH", 357)):
        bound = pm.theory.break_even(name, frames=50, degree=2)
        yield by_size(
            f"At Q = 50 and L = 2, {label} is cheaper than MMSE from M = {stated}",
            f"from M = {math.ceil(bound)}: the paper's own inequality gives {bound:g}",
            math.ceil(bound),
            stated,
        )
    for frames, degree, stated in ((50, 2, 35), (100, 2, 73), (50, 4, 65), (100, 4, 135)):
        n_rx = _antennas_to_break_even(frames, degree)
        claim = f"At Q = {frames} and L = {degree}, W-PEACH is cheaper from {stated} antennas"
        yield by_size(claim, f"from {n_rx}", n_rx, stated)
    operations = pm.theory.flops("mmse", 200, 20, frames=0)
    yield true_or_false(
        "MMSE at 200 x 20 takes 3.4e11 operations", f"{operations:.2e}", f"{operations:.1e}" == "3.4e+11"
    )


def _antennas_to_break_even(frames: int, degree: int) -> int:
    """The first n_rx at which W-PEACH counts fewer operations than MMSE, with the paper's 10 users."""
    return next(
        n_rx
        for n_rx in count(1)
        if pm.theory.flops("wpeach", n_rx, 10, frames, degree) < pm.theory.flops("mmse", n_rx, 10, frames)
    )
