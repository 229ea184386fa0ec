"""Editing in the Companion, through GRC's own core: wires survive, and dropped blocks are valid."""

from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml

from gr_peach.running import flowgraph
from support import ROOT

DESCRIPTIONS = {each["id"]: each for each in (yaml.safe_load(p.read_text()) for p in ROOT.glob("grc/*.yml"))}
# Each block whose ports come and go: its parameters for several ports, and then for fewer.
CHANGING_PORTS = {
    "peach_packet_transmitter": ("frame", "frame_0", "peach_mimo.NRFrame([{'rnti': 1, 'mcs': 3}], 4)"),
    "peach_packet_receiver": ("frame", "frame_0", "peach_mimo.NRFrame([{'rnti': 1, 'mcs': 3}], 4)"),
    "peach_precoding_transmitter": ("frame", "frame_0", "peach_mimo.OFDMFrame([[1]], 4)"),
    "peach_downlink_display": ("frame", "frame_0", "peach_mimo.OFDMFrame([[1]], 4)"),
    "peach_frame_splitter": ("lengths", "[8] * frame_0.n_tx", "[8, 8]"),
    "peach_frame_aligner": ("lengths", "[8] * frame_0.n_tx", "[8, 8]"),
    "peach_cell_channel": ("neighbours", "frame_0.n_tx", "0"),
}


def update(graph):
    """What the Companion does after each edit. Returns the wires, as they would be saved."""
    graph.rewrite()
    graph.validate()
    return graph.export_data()["connections"]


def drop(graph, key, name=None, **parameters):
    block = graph.new_block(key)
    for parameter, value in {"id": name or f"{key}_0", **parameters}.items():
        block.params[parameter].set_value(value)
    update(graph)
    return block


def canvas():
    graph = flowgraph.platform().make_flow_graph()
    graph.options_block.params["id"].set_value("canvas")
    return graph


def reopened(graph):
    """As after saving and opening, and also after undo or redo."""
    other = canvas()
    other.import_data(graph.export_data())
    return other


def errors(block):
    return [text for element, text in block.iter_error_messages() if not element.is_port]


def wired(key):
    """The block beside a frame of four users, with a wire on each of its ports."""
    graph, (parameter, several, _) = canvas(), CHANGING_PORTS[key]
    drop(graph, "import", imports="import peach_mimo")
    drop(graph, "peach_nr_frame", "frame_0")
    block = drop(graph, key, **{parameter: several})
    for index, port in enumerate(block.active_sinks + block.active_sources):
        other = graph.new_block("virtual_source" if port.is_sink else "virtual_sink")
        other.params["id"].set_value(f"end_{index}")
        graph.connect(port, *other.ports())
    return graph, block


def test_those_are_all_the_blocks_whose_ports_change():
    def changes(port):
        return "multiplicity" in port or "hide" in port

    found = {
        key
        for key, each in DESCRIPTIONS.items()
        if any(map(changes, each.get("inputs", []) + each.get("outputs", [])))
    }
    assert found == set(CHANGING_PORTS)


@pytest.mark.parametrize("key", CHANGING_PORTS)
def test_no_edit_costs_a_wire(key):
    graph, block = wired(key)
    wires, frame = update(graph), graph.get_block("frame_0")
    own, _, fewer = CHANGING_PORTS[key]
    edits = [(frame.params["users"], value) for value in ("8", "no_such_name", "", "1")]
    edits += [(frame.params["id"], "renamed")]
    edits += [(block.params[own], value) for value in ("no_such_name", "", "'text'", fewer)]
    for parameter, value in edits:
        good = parameter.value
        parameter.set_value(value)
        assert len(update(graph)) == len(wires), (parameter, value)
        other = reopened(graph)
        parameter.set_value(good)
        other.get_block(value if parameter.key == "id" else parameter.parent.name).params[
            parameter.key
        ].set_value(good)
        assert update(graph) == update(other) == wires, (parameter, value)
    for disabled in (frame, block):
        disabled.state = "disabled"
        assert update(graph) == update(reopened(graph)) == wires
    graph.remove_element(frame)
    assert update(graph) == wires


@pytest.mark.parametrize("key", CHANGING_PORTS)
def test_a_port_too_many_is_an_error_and_goes_with_its_wire(key):
    graph, block = wired(key)
    own, _, fewer = CHANGING_PORTS[key]
    block.params[own].set_value(fewer)
    update(graph)
    assert any("has a wire, but no longer exists; delete the wire, or" in text for text in errors(block))
    ports = len(block.active_sinks + block.active_sources)
    graph.disconnect(*block.ports())
    update(graph)
    assert len(block.active_sinks + block.active_sources) < ports
    assert not any("wire" in text for text in errors(block))


def test_a_frame_from_a_file_needs_no_link():
    graph = canvas()
    frame = drop(graph, "peach_frame", kind="file", file="gnuradio")
    receiver = drop(graph, "peach_packet_receiver")
    update(graph)
    assert errors(frame) == errors(receiver) == []
    frame.params["kind"].set_value("ofdm")
    update(graph)
    assert "add a Link variable" in errors(frame)[0]


def test_a_wrong_variable_alone_is_red_and_stock_blocks_keep_their_wires():
    graph = canvas()
    frame = drop(graph, "peach_nr_frame")
    users = drop(graph, "blocks_vector_to_streams", num_streams="peach_nr_frame_0.n_tx")
    sink = drop(graph, "blocks_null_sink", num_inputs="4")
    for ends in zip(users.sources, sink.sinks, strict=True):
        graph.connect(*ends)
    frame.params["users"].set_value("8")
    assert len(update(graph)) == 4
    (message,) = errors(frame)
    assert "has the ports 0 to 3" in message
    assert errors(users) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", flowgraph.examples())
def test_an_example_keeps_its_wires_without_any_one_of_its_variables(name):
    graph = flowgraph.load(flowgraph.example(name))
    wires = update(graph)
    for variable in graph.get_variables() + graph.get_parameters():
        variable.state = "disabled"
        assert update(graph) == wires, variable
        variable.state = "enabled"
    update(graph)
    assert graph.is_valid()


CODED = {"modulation": "qpsk", "code_rate": "0.5"}
ANY_FRAME = "packet_transmitter packet_receiver block_error_probe receiver_display cell_channel tdd_channel "
ANY_FRAME += "user_impairments array_impairments evm_probe grid_estimator frame_splitter frame_aligner "
DOWNLINK = "precoding_transmitter sounding_source reciprocity_calibrator downlink_display "


@pytest.mark.parametrize(
    ("variables", "keys"),
    [
        ({"peach_nr_frame": {"users": "2"}}, ANY_FRAME),
        ({"peach_link": {}, "peach_frame": CODED}, ANY_FRAME + DOWNLINK),
        (
            {"peach_frame": {"kind": "file"}},
            "frame_synchronizer frame_demodulator sounding_source cell_channel",
        ),
    ],
)
def test_blocks_are_valid_when_dropped_beside_their_variables(variables, keys):
    graph = canvas()
    for key, parameters in variables.items():
        drop(graph, key, **parameters)
    for key in keys.split():
        block = drop(graph, f"peach_{key}")
        assert errors(block) == [], key
        graph.remove_element(block)


def test_a_dropped_block_has_its_ports_and_follows_the_frame():
    graph = canvas()
    channel = drop(graph, "peach_cell_channel")  # The variable may come later.
    drop(graph, "peach_nr_frame", users="3")
    assert [channel.params[key].value for key in ("n_rx", "n_tx")] == ["32", "peach_nr_frame_0.n_tx"]
    transmitter = drop(graph, "peach_packet_transmitter")
    assert [port.key for port in transmitter.sinks] == ["in0", "in1", "in2", "grants"]


def test_a_default_that_has_had_its_link_waits_for_it():
    graph = canvas()
    drop(graph, "peach_nr_frame")
    link = drop(graph, "peach_link", n_rx="64")
    channel = drop(graph, "peach_cell_channel")
    assert channel.sources[0].vlen == 64
    link.state = "disabled"
    other = reopened(graph)
    graph.remove_element(link)
    for each in (graph, other):
        update(each)
        assert each.get_block(channel.name).params["n_rx"].value == "peach_link_0.n_rx"


@pytest.mark.parametrize("name", ["uhd_receiver", "uhd_transmitter", "live_uhd"])
def test_a_radio_waits_for_a_pps_only_if_it_is_given_one(name, tmp_path):
    """The script is read and never run, since it would look for a radio."""
    graph = flowgraph.load(flowgraph.example(name))
    generator = flowgraph.platform().Generator(graph, str(tmp_path))
    generator.write()
    script = Path(generator.file_path).read_text()
    for kind in ("clock", "time"):
        assert f"{kind}_source='internal'" in script
        assert f"self.radio.set_{kind}_source({kind}_source, 0)" in script
    assert script.count("_pps(uhd") == 1
    for source, expected in ("internal", []), ("external", [0]), ("gpsdo", [0]):
        times = []
        top_block = SimpleNamespace(
            time_source=source, radio=SimpleNamespace(set_time_unknown_pps=times.append)
        )
        code = graph.get_block("radio_pps").params["code"].value
        exec(code, {"self": top_block, "uhd": SimpleNamespace(time_spec=int)})
        assert times == expected
