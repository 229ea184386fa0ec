"""Shared by the tests: naive formulas, flowgraph plumbing and the public data."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("GR_PEACH_DATA", ROOT.parent / "shared" / "data"))


def shared(relative):
    """A file of the public data beside the checkout. The test is skipped where it is absent."""
    path = DATA / relative
    if not path.exists():
        pytest.skip(f"the public data file {relative} is not here; see docs/architecture.md")
    return path


def python(*words, timeout=100, **options):
    command = [sys.executable, *map(str, words)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=timeout, stdin=subprocess.DEVNULL, **options
    )


def gr_peach(*words, **options):
    return python("-m", "gr_peach", *words, **options)


def refused(result, *phrases):
    """Bad input: status 2, a message with these phrases, no traceback and no output."""
    assert result.returncode == 2, result.stderr
    assert "Traceback" not in result.stderr
    assert result.stdout == ""
    for phrase in phrases:
        assert phrase in result.stderr
