"""What each release offered still exists, and what it stored still opens.

A release's folder is written once. Its interface.json is the `interface()` of that release, and its
file in attributes/ is what support/returned.py prints on that release.
"""

import argparse
import csv
import inspect
import json
import shutil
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
from support import ROOT, returned

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def stored(pattern):
    return [path for release in RELEASES for path in sorted(release.glob(pattern))]


def label(path):
    return f"{path.parent.name}/{path.stem}"


def methods(thing):
    """The arguments of each public method of one of our classes."""
    return {
        name: list(inspect.signature(method).parameters)
        for name, method in inspect.getmembers(thing, inspect.isfunction)
        if method.__module__.startswith(("peach_mimo", "gnuradio.peach"))
        and not name.startswith("_")
        and not (inspect.getdoc(method) or "Internal:").startswith("Internal:")
    }


def interface():
    """For each public thing, its arguments, flags, parameters or ports, in order."""
    found = {}
    for module in (pm, pm.theory, pm.plot, peach):
        for name in module.__all__:
            if callable(thing := getattr(module, name)):
                found[f"{module.__name__}.{name}"] = list(inspect.signature(thing).parameters)
                found |= {f"{module.__name__}.{name}.{key}": value for key, value in methods(thing).items()}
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


# Release 0.1 offered only the attributes that its manual named. These of a covariance were not among them.
NEVER_OFFERED = {
    "antenna_sum",
    "blocks",
    "colour",
    "column_sum",
    "joined",
    "left",
    "right",
    "scaled",
    "variances",
}


@pytest.mark.parametrize("name", returned.CALLS)
def test_returned_objects_keep_their_attributes(name):
    thing, files = (
        returned.CALLS[name](),
        [each.with_name("attributes") / f"{each.name}.json" for each in RELEASES],
    )
    offered = {each for file in files for each in json.loads(file.read_text()).get(name, ())}
    assert offered
    offered -= NEVER_OFFERED if name == "Kronecker" else set()
    assert [each for each in offered if not (hasattr(type(thing), each) or hasattr(thing, each))] == []


@pytest.mark.parametrize("name", [name for name in returned.CALLS if name.startswith("choose_estimator")])
def test_every_chosen_estimator_says_how_it_works(name):
    estimator = returned.CALLS[name]()
    assert estimator.basis in ("antenna", "angular", "eigen", "direct")
    assert estimator.degree >= 0
    assert 0 <= estimator.loss_db <= (0.5 if "max_loss_db" in name else 0.05)


@pytest.mark.parametrize("path", stored("*.grc"), ids=label)
def test_flowgraphs_open_whole(path, tmp_path):
    saved, graph = yaml.safe_load(path.read_text()), flowgraph.load(path)
    assert len(graph.connections) == len(saved["connections"])
    for block in saved["blocks"]:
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


@pytest.mark.parametrize("path", stored("cell.npz"), ids=label)
def test_statistics_of_each_user_open(path):
    message = peach.link_from_pmt(pmt.deserialize_str(path.with_suffix(".pmt").read_bytes()))
    for link in (pm.load_link(path), message):
        np.testing.assert_array_equal(link.channel.covariances, [[[2, 1j], [-1j, 2]], [[3, 1], [1, 1]]])
    assert message.check


@pytest.mark.parametrize("path", [p for p in stored("*.json") if p.stem != "interface"], ids=label)
def test_frame_files_still_mean_the_same_samples(path):
    frame = pm.load_frame(path)
    data = np.exp(1j * np.arange(frame.data_length * frame.n_tx)).reshape(1, -1, frame.n_tx)
    np.testing.assert_allclose(frame.modulate(data)[0], np.load(path.with_suffix(".npy")), atol=1e-5)


@pytest.mark.parametrize("path", stored("*_packets.npy"), ids=label)
def test_recorded_packets_still_decode(path):
    frame = pm.load_frame(path.with_name(path.name.replace("_packets.npy", ".json")))
    samples, assembler = np.load(path), pm.PacketAssembler(frame)
    results = pm.Receiver(frame, samples.shape[1])(samples)
    packets = sorted((each.user, each.data) for result in results for each in assembler(result))
    assert packets == [(0, b"hello"), (1, bytes(range(100)))]


@pytest.mark.parametrize("path", stored("symbols.npz"), ids=label)
def test_symbols_open(path):
    symbols, variances = (pm.read_array(path, name) for name in ("symbols", "noise_variance"))
    assert symbols.shape == variances.shape
    assert abs(abs(symbols[0]) - 1).max() < 0.2


@pytest.mark.parametrize("path", stored("calibration.npz"), ids=label)
def test_calibrations_open(path):
    np.testing.assert_array_equal(pm.load_calibration(path), [[1, 2j, 0], [1, -1, 0.5]])


@pytest.mark.parametrize("path", stored("grants.jsonl"), ids=label)
def test_grants_open(path):
    slots = pm.load_grants(path).slots
    assert [(each.slot, each.grants[0]["mcs"], len(each.neighbours)) for each in slots] == [
        (20478, 9, 0),
        (20487, 12, 1),
    ]


@pytest.mark.parametrize("path", stored("angle_delay.npz"), ids=label)
def test_power_over_angle_and_delay_opens(path):
    power, angles, delays = (pm.read_array(path, name) for name in ("power", "angles_deg", "delays"))
    assert power.shape == (angles.size, delays.size, 2)


@pytest.mark.parametrize("path", stored("sweep.toml"), ids=label)
def test_a_finished_sweep_gives_its_table_again(path, tmp_path):
    shutil.copy(path.with_suffix(".trials.jsonl"), tmp_path)
    rows = pm.sweep(path, tmp_path / "sweep.csv")
    tables = (
        csv.DictReader(each.read_text().splitlines())
        for each in (path.with_suffix(".csv"), tmp_path / "sweep.csv")
    )
    assert [old.items() <= new.items() for old, new in zip(*tables, strict=True)] == [True] * len(rows)
