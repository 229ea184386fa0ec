"""The manual's recipe for a hierarchical block with a Link inside."""

import shutil

import pytest
import yaml

from support import python
from support.examples import ENVIRONMENT


def write(path, options, blocks, connections):
    graph = {
        "options": {"parameters": {"id": path.stem, **options}, "states": {}},
        "blocks": [
            {"name": name, "id": kind, "parameters": parameters, "states": {}}
            for name, (kind, parameters) in blocks.items()
        ],
        "connections": [[source, "0", sink, "0"] for source, sink in connections],
        "metadata": {"file_format": 1},
    }
    path.write_text(yaml.safe_dump(graph))
    return path


@pytest.mark.slow
def test_pads_that_take_their_sizes_from_parameters(tmp_path):
    inner = {
        "n_rx": ("parameter", {"type": "intx", "value": "4"}),
        "n_tx": ("parameter", {"type": "intx", "value": "2"}),
        "peach_link_0": ("peach_link", {"n_rx": "n_rx", "n_tx": "n_tx", "pilots": "dft", "pilot_power": "2"}),
        "peach_frame_0": ("peach_frame", {"symbols": "8", "silence": "100"}),
        "samples": ("pad_source", {"vlen": "n_rx"}),
        "receiver": ("peach_ofdm_receiver", {}),
        "symbols": ("pad_sink", {"vlen": "n_tx"}),
    }
    outer = {
        "source": (
            "peach_recording_source",
            {"file": "peach.variable.sample('uplink.sigmf-meta')", "n_rx": "4"},
        ),
        "mine": ("my_receiver", {}),
        "probe": ("peach_evm_probe", {"n_tx": "2"}),
        "report": ("snippet", {"section": "main_after_stop", "code": "print(*self.probe.evm_db())"}),
    }
    environment = ENVIRONMENT | {"HOME": str(tmp_path), "GRC_HIER_PATH": str(tmp_path / "hier")}
    wires = [("samples", "receiver"), ("receiver", "symbols")]
    block = write(tmp_path / "my_receiver.grc", {"generate_options": "hb"}, inner, wires)
    compiled = python(shutil.which("grcc"), "-u", block, env=environment)
    assert compiled.returncode == 0, compiled.stdout + compiled.stderr

    top = write(
        tmp_path / "top.grc", {"generate_options": "no_gui"}, outer, [("source", "mine"), ("mine", "probe")]
    )
    # GNU Radio 3.10.12 logs to standard output on its first run in a new home folder.
    python("-m", "gr_peach", "run", top, env=environment)
    result = python("-m", "gr_peach", "run", top, env=environment)
    assert result.returncode == 0, result.stderr
    evm_db = [float(word) for word in result.stdout.split()]
    assert len(evm_db) == 2
    assert max(evm_db) < -18
