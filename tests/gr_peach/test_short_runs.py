"""`run --seconds` with less time than a flowgraph takes to be built."""

import os

import pytest
import yaml

from support import ROOT, python


@pytest.mark.parametrize("kind", ["no_gui", "qt_gui"])
def test_the_time_counts_from_the_start(kind, tmp_path):
    graph = yaml.safe_load((ROOT / "flowgraphs" / "hello.grc").read_text())
    graph["options"]["parameters"]["generate_options"] = kind
    blocks = {
        "source": ("blocks_null_source", {}),
        "sink": ("blocks_null_sink", {}),
        "slow": ("snippet", {"section": "main_after_init", "code": "import time; time.sleep(0.2)"}),
        "last": ("snippet", {"section": "main_after_stop", "code": "print('stopped')"}),
    }
    graph["blocks"] = [
        {"name": k, "id": key, "parameters": p, "states": {}} for k, (key, p) in blocks.items()
    ]
    graph["connections"] = [["source", "0", "sink", "0"]]
    (path := tmp_path / "slow.grc").write_text(yaml.safe_dump(graph))
    environment = os.environ | {"QT_QPA_PLATFORM": "offscreen"}
    result = python("-m", "gr_peach", "run", "--seconds", 0.01, path, env=environment)
    assert (result.returncode, result.stdout.count("stopped")) == (0, 1), result.stderr
