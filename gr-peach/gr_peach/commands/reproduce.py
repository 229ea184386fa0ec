"""Draw the paper's seven result figures, each as PNG and CSV, and check its numerical claims.

It takes a few minutes, and does not need GNU Radio.

example: gr-peach reproduce --out figures
"""

import argparse
from pathlib import Path

from peach_mimo import checks
from peach_mimo.files.atomic import replacing

from ..paper.claims import claims
from ..paper.figures import FIGURES, TICKS, Study
from ..paper.verdicts import markdown
from ..reporting.output import add_json_flag, print_json, progress


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("figures"), metavar="DIR", help="(default: figures)")
    parser.add_argument("--n-rx", type=int, default=100, help="receive antennas (default 100, the paper's)")
    add_json_flag(parser)


def run(arguments: argparse.Namespace) -> None:
    n_rx = checks.integer("--n-rx", arguments.n_rx, 8, 200)
    arguments.out.mkdir(parents=True, exist_ok=True)
    charts = {}
    with progress(TICKS, "step") as bar:
        study = Study(n_rx, tick=bar.update)
        for name, draw in FIGURES.items():
            bar.set_description(name)
            charts[name] = draw(study)
            charts[name].save(arguments.out / name)
        found = claims(study, charts)
    with replacing(arguments.out / "claims.md") as path:
        path.write_text(markdown(found), encoding="utf-8")
    if arguments.json:
        print_json(
            {
                "figures": [str(arguments.out / f"{name}.png") for name in charts],
                "claims": [claim.as_json() for claim in found],
            }
        )
        return
    width = max(len(claim.in_words) for claim in found)
    for claim in found:
        print(f"{claim.in_words:{width}}  {claim.claim}: {claim.computed}")
    print(f"\nWrote {len(charts)} figures and claims.md to {arguments.out}")
