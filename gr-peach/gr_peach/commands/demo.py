"""Compare channel estimators in one of five simulated scenarios.

  paper       (the default) the paper's pilot contamination: each estimator's measured and predicted
              error. It runs a flowgraph, and so needs GNU Radio
  cell        one narrow band, in which each user has its own angle and power: the error of the channel
              estimates, and the SINR that the data then gets
  nr          moving 5G NR users: least squares, gr-peach and the true channel, from the estimate to Mb/s
  neighbours  5G NR beside another cell, whose pilots are unknown, known or the same as ours: the error
              and the SINR of least squares, W-PEACH and gr-peach
  downlink    beams from the last estimate, from the prediction and from the true channel: the rate
              against the users' speed

example: gr-peach demo --n-rx 64 --n-tx 8 --snr-db 10 --degree 6
example: gr-peach demo cell --plot cell.png
example: gr-peach demo nr --snr-db 0 --speed-kmh 120
example: gr-peach demo neighbours --neighbour-power-db 10
example: gr-peach demo downlink --delay-ms 3 --plot rate.png
"""

import argparse
import re
from pathlib import Path
from typing import Any

from ..demos import cell, downlink, neighbours, nr, paper
from ..reporting.output import add_json_flag, check_plot_path, print_json

_SCENARIOS: dict[str, Any] = {
    "paper": paper,
    "cell": cell,
    "nr": nr,
    "neighbours": neighbours,
    "downlink": downlink,
}
# A scenario takes those flags that are among its DEFAULTS.
_FLAGS = {
    "n_rx": (int, "receive antennas"),
    "n_tx": (int, "transmit antennas; in all but paper, users"),
    "snr_db": (float, "in dB at one antenna: of the pilots in paper, of the weakest user in cell"),
    "contamination": (float, "strength β of each of the two interfering cells"),
    "degree": (int, "polynomial degree L"),
    "frames": (int, "frames to simulate; in nr, neighbours and downlink, slots"),
    "seed": (int, "seed of the channel"),
    "power_range_db": (float, "from the weakest user to the strongest"),
    "speed_kmh": (float, "of every user"),
    "delay_ms": (float, "from the last uplink pilots to the beams"),
    "mcs": (int, "modulation and coding scheme, from the 64-QAM table of TS 38.214"),
    "neighbour_power_db": (float, "of each neighbour, over that of one of our users"),
    "neighbour_angle_deg": (float, "from each of our users to the neighbour on its DM-RS port"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", nargs="?", choices=_SCENARIOS, default="paper", help="(default paper)")
    for name, (kind, meaning) in _FLAGS.items():
        defaults = ", ".join(f"{value:g} in {scenario}" for scenario, value in _defaults(name).items())
        parser.add_argument(_flag(name), type=kind, help=f"{meaning} (default {defaults})")
    parser.add_argument("--plot", type=Path, metavar="FILE.png", help="also draw the result")
    add_json_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    scenario = _SCENARIOS[arguments.scenario]
    settings = scenario.DEFAULTS | _given(arguments)
    if arguments.plot:
        check_plot_path(arguments.plot)
    try:
        scores = scenario.measure(settings)
    except ValueError as error:  # Its message begins with a setting's name, which the user knows as a flag.
        raise ValueError(
            re.sub(rf"^({'|'.join(_FLAGS)})\b", lambda name: _flag(name[0]), str(error))
        ) from None
    if arguments.plot:
        from ..reporting.plots import save_figure  # Matplotlib is slow to import.

        save_figure(scenario.draw(settings, scores), arguments.plot)
    if arguments.json:
        print_json(settings | {"estimators": scenario.figures(scores)})
    else:
        print(scenario.text(settings, scores))


def _given(arguments: argparse.Namespace) -> dict[str, float]:
    """The settings on the command line, if the scenario has them all."""
    given = {name: value for name in _FLAGS if (value := getattr(arguments, name)) is not None}
    for name in given:
        if arguments.scenario not in _defaults(name):
            takers = " and ".join(f"`demo {scenario}`" for scenario in _defaults(name))
            raise ValueError(f"{_flag(name)} applies only to {takers}, not to `demo {arguments.scenario}`")
    return given


def _defaults(name: str) -> dict[str, float]:
    """A setting's default in each scenario that has it."""
    return {key: scenario.DEFAULTS[name] for key, scenario in _SCENARIOS.items() if name in scenario.DEFAULTS}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
