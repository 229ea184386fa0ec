"""Where GNU Radio and this package's shared files are."""

import sys
from pathlib import Path


class NeedsGnuRadio(Exception):
    """This interpreter cannot import GNU Radio."""


def shared(folder: str) -> Path:
    """The `grc` or `flowgraphs` folder: inside an installed package, or at the top of a checkout."""
    package = Path(__file__).resolve().parent
    return package / "share" / folder if (package / "share").is_dir() else package.parents[1] / folder


def require_gnuradio() -> None:
    try:
        import gnuradio.gr as gr  # noqa: F401
    except ImportError as error:
        raise NeedsGnuRadio from error


def hand_over(words: list[str]) -> int:
    print("gr-peach: this command needs GNU Radio 3.10; run scripts/bootstrap.sh", file=sys.stderr)
    return 2
