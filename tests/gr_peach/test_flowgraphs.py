"""Every shipped flowgraph compiles with grcc and runs."""

import os
import re
import shutil

import pytest

from support import ROOT, python

FLOWGRAPHS = sorted((ROOT / "flowgraphs").glob("*.grc"))
ENVIRONMENT = os.environ | {"GRC_BLOCKS_PATH": str(ROOT / "grc"), "QT_QPA_PLATFORM": "offscreen"}


def grcc(path, folder):
    result = python(shutil.which("grcc"), "-o", folder, path, env=ENVIRONMENT)
    assert result.returncode == 0, result.stdout + result.stderr
    return folder / f"{path.stem}.py"


def run(name, folder, *words):
    result = python(grcc(ROOT / "flowgraphs" / f"{name}.grc", folder), *words, env=ENVIRONMENT, cwd=folder)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("noise_limited", ["--n-rx", 20]),
        ("pilot_contamination", ["--n-rx", 20]),
        ("measured_replay", []),
        ("measured_learning", []),
    ],
)
def test_comparisons_print_what_they_predict(name, words, tmp_path):
    pairs = re.findall(r"measured +(\S+) dB, predicted +(\S+) dB", run(name, tmp_path, *words))
    assert len(pairs) >= 5
    for measured, predicted in pairs:
        assert float(measured) == pytest.approx(float(predicted), abs=0.6)


@pytest.mark.parametrize("path", FLOWGRAPHS, ids=lambda path: path.stem)
def test_each_flowgraph_has_a_note_and_a_test(path):
    assert "id: note" in path.read_text()
    assert any(
        f'"{path.stem}"' in test.read_text() for test in (ROOT / "tests" / "gr_peach").glob("test_*.py")
    )


def test_the_error_recovers_after_the_statistics_jump(tmp_path):
    errors = {
        int(frame): float(db)
        for frame, db in re.findall(r"frame +(\d+) +NMSE +(\S+)", run("statistics_jump", tmp_path))
    }
    assert errors[420] > errors[400] + 4
    assert max(errors[400], errors[540], errors[800]) < -8
