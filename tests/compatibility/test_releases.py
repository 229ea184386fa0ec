"""What each release offered still exists, and what it stored still opens.

A release's folder is written once. Its interface.json is the `interface()` of that release.
"""

import argparse
import inspect
import json
from importlib import import_module
from pathlib import Path

import numpy as np
import pmt
import pytest
import yaml

import peach_mimo as pm
from gnuradio import peach
from gr_peach import cli
from gr_peach.running import flowgraph
from support import ROOT

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def interface():
    """For each public thing, its arguments, flags, parameters or ports, in order."""
    found = {}
    for module in (pm, pm.theory, peach):
        for name in module.__all__:
            if callable(thing := getattr(module, name)):
                found[f"{module.__name__}.{name}"] = list(inspect.signature(thing).parameters)
    for name in cli._COMMANDS:
        import_module(f"gr_peach.commands.{name}").configure(parser := argparse.ArgumentParser())
        found[f"gr-peach {name}"] = [flag for action in parser._actions for flag in action.option_strings]
    for path in sorted((ROOT / "grc").glob("*.yml")):
        block = yaml.safe_load(path.read_text())
        found[block["id"]] = [parameter["id"] for parameter in block["parameters"]]
        for side in ("inputs", "outputs"):
            found[f"{block['id']} {side}"] = [
                port.get("id", port.get("label")) for port in block.get(side, [])
            ]
    return found


@each_release
def test_the_interface_only_grows(release):
    now = interface()
    for name, parts in json.loads((release / "interface.json").read_text()).items():
        assert [part for part in now[name] if part in parts] == parts, name


@pytest.mark.parametrize(
    "path",
    [path for release in RELEASES for path in sorted(release.glob("*.grc"))],
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_flowgraphs_open_whole(path, tmp_path):
    stored, graph = yaml.safe_load(path.read_text()), flowgraph.load(path)
    assert len(graph.connections) == len(stored["connections"])
    for block in stored["blocks"]:
        if block["id"].startswith("peach_"):
            loaded = {
                name: parameter.get_value()
                for name, parameter in graph.get_block(block["name"]).params.items()
            }
            assert block["parameters"].items() <= loaded.items()
    generator = flowgraph.platform().Generator(graph, str(tmp_path))
    generator.write()
    compile(Path(generator.file_path).read_text(), path.name, "exec")


@each_release
def test_statistics_open(release):
    message = pmt.deserialize_str((release / "link.pmt").read_bytes())
    for link in (pm.load_link(release / "link.npz"), peach.link_from_pmt(message)):
        np.testing.assert_array_equal(link.pilots, [[1, 1j, 0], [1, -1j, 2]])
        np.testing.assert_array_equal(
            link.channel.dense(), np.kron([[1, 0.5j], [-0.5j, 1]], [[2, 1], [1, 2]]) + np.diag([1, 2, 3, 4])
        )
        np.testing.assert_array_equal(link.interferers[0].dense(), np.ones((4, 4)) + np.eye(4))
        np.testing.assert_array_equal(link.channel_mean, [[1, 2j], [3, 4]])
        np.testing.assert_array_equal(link.disturbance_mean, np.ones((2, 3)))
        assert link.noise == 0.25


@each_release
@pytest.mark.parametrize("suffix", ["npy", "npz", "mat"])
def test_estimates_open(release, suffix):
    path = release / f"estimates.{suffix}"
    np.testing.assert_array_equal(pm.read_array(path), 1j * np.arange(12).reshape(2, 3, 2))
    fields = {"frame": [5, 6], "rx_seconds": [100, 101], "rx_fraction": [0.5, 0.25]}
    assert {name: pm.read_array(path, name).ravel().tolist() for name in fields} == fields


@each_release
@pytest.mark.parametrize("kind", ["ofdm", "single_carrier"])
def test_frame_files_still_mean_the_same_samples(release, kind):
    frame = pm.load_frame(release / f"{kind}.json")
    data = np.exp(1j * np.arange(frame.data_length * frame.n_tx)).reshape(1, -1, frame.n_tx)
    np.testing.assert_allclose(frame.modulate(data)[0], np.load(release / f"{kind}.npy"), atol=1e-5)
