"""Each block description in grc/ agrees with its class, and generates code that runs."""

import ast
import inspect

import numpy as np
import pmt
import pytest
import yaml

import peach_mimo as pm
from gnuradio import blocks, peach
from gr_peach.running import flowgraph
from support import ROOT
from support.flow import Graph, end_messages, tag

DESCRIPTIONS = {
    path.name.split(".")[0]: yaml.safe_load(path.read_text()) for path in (ROOT / "grc").glob("*.yml")
}
BLOCKS = sorted(key for key, description in DESCRIPTIONS.items() if "value" not in description)
SAMPLE = peach.variable.sample
# What a freshly dragged block cannot know: which file, and which of two kinds of frame.
NEEDED = {
    "peach_recording_source": {"peach_link_0": {"n_rx": "4"}, "block": {"file": SAMPLE("uplink.sigmf-meta")}},
    "peach_mimo_receiver": {"peach_frame_0": {"kind": "single_carrier"}},
    "peach_precoding_transmitter": {"peach_frame_0": {"modulation": "qpsk", "code_rate": "0.5"}},
    "peach_file_pdu_source": {"block": {"file": SAMPLE("uplink.json")}},
}


def dragged(key, **changes):
    """A canvas with the variables and one block, all at their defaults but for the `changes`."""
    graph = flowgraph.platform().make_flow_graph()
    graph.options_block.params["id"].set_value("canvas")
    variables = {f"{kind}_0": kind for kind in ("peach_link", "peach_frame", "peach_nr_frame")}
    for name, kind in (variables | {"block": key}).items():
        block = graph.new_block(kind)
        for parameter, value in (
            {"id": name} | NEEDED.get(key, {}).get(name, {}) | changes.get(name, {})
        ).items():
            block.params[parameter].set_value(value)
    for _ in range(2):  # GRC learns on the first pass which values are text.
        graph.rewrite()
    graph.validate()
    return graph


def errors(graph):
    return [text for element, text in graph.iter_error_messages() if not element.is_port]


def constructor(block):
    """The call that makes the block. A display's further lines put its window into the flowgraph's."""
    return block.templates.render("make").splitlines()[0]


def generated(graph):
    """Run the code that GRC generates for the canvas, and return what it defines."""
    names = {}
    exec("\n".join(graph.imports()) + "\nimport types; self = types.SimpleNamespace()", names)
    for variable in graph.get_variables():
        exec(variable.get_var_make(), names)
    if not graph.get_block("block").is_variable:
        names["self"].block = names["block"] = eval(constructor(graph.get_block("block")), names)
    return names


def run(block):
    """Feed a block a finite stream of ones on every input, to its end."""
    graph, inputs, outputs = Graph(), block.input_signature(), block.output_signature()
    for port in range(inputs.max_streams()):
        vlen = inputs.sizeof_stream_item(port) // 8
        graph.chain(graph.source(np.ones((max(40, 9000 // vlen), vlen)), [tag(0)]), (block, port))
    for port in range(outputs.max_streams()):
        graph.chain((block, port), blocks.null_sink(outputs.sizeof_stream_item(port)))
    if not inputs.max_streams() + outputs.max_streams():
        port = pmt.vector_ref(block.to_basic_block().message_ports_out(), 0)
        graph.messages(graph.keep(block), str(port))
    if not inputs.max_streams():
        end_messages(block)
    graph.finish()


def test_every_public_block_has_a_description():
    classes = {name for name in peach.__all__ if inspect.isclass(getattr(peach, name))}
    assert {key.removeprefix("peach_") for key in BLOCKS} == classes - {"BlockError"}


@pytest.mark.parametrize("key", BLOCKS)
def test_description_agrees_with_class(key, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    graph = dragged(key)
    assert errors(graph) == []
    names, described = generated(graph), graph.get_block("block")
    block = names["block"]

    signature = inspect.signature(type(block)).parameters
    passed = {
        k.arg: eval(ast.unparse(k.value), names)
        for k in ast.parse(constructor(described)).body[0].value.keywords
    }
    assert passed.keys() == signature.keys()
    for name, parameter in signature.items():
        if parameter.default is not parameter.empty:
            assert np.array_equal(passed[name], parameter.default), name

    setters = {name for name in dir(type(block)) if name.startswith("set_")} - {"set_msg_handler"}
    assert {callback.split(".")[2].split("(")[0] for callback in described.get_callbacks()} == setters
    for callback in described.get_callbacks():
        exec(callback, names)

    for ports, streams, messages in (
        (described.active_sinks, block.input_signature(), block.to_basic_block().message_ports_in()),
        (described.sources, block.output_signature(), block.to_basic_block().message_ports_out()),
    ):
        sizes = [port.item_size for port in ports if port.domain == "stream"]
        assert sizes == [streams.sizeof_stream_item(i) for i in range(streams.max_streams())]
        required = sum(not port.optional for port in ports if port.domain == "stream")
        assert required == streams.min_streams()
        actual = {str(pmt.vector_ref(messages, i)) for i in range(pmt.length(messages))} - {"system"}
        assert {port.key for port in ports if port.domain == "message"} == actual


@pytest.mark.parametrize("key", DESCRIPTIONS)
def test_documentation_names_every_port_and_parameter(key):
    description = DESCRIPTIONS[key]
    ports = [
        port.get("label", port.get("id"))
        for side in ("inputs", "outputs")
        for port in description.get(side, [])
    ]
    for name in ports + [parameter["label"].split(" (")[0] for parameter in description["parameters"]]:
        assert name in description["documentation"]
    assert description["category"].startswith("[PEACH]/")


@pytest.mark.slow
@pytest.mark.parametrize("key", BLOCKS)
def test_every_option_generates_code_that_runs(key, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    choices = [
        {parameter["id"]: option}
        for parameter in DESCRIPTIONS[key]["parameters"]
        for option in parameter.get("options", [])
        if option != parameter["default"]
    ]
    if key == "peach_cell_channel":  # `run` connects all outputs, and that of the true channel needs a frame.
        variants = [{"frame": "peach_frame_0"}, {"frame": "peach_nr_frame_0", "neighbours": "2"}]
    else:
        variants = [{}]
    for choice in [*variants, *choices]:
        graph = dragged(key, block=choice)
        assert errors(graph) == []
        block = generated(graph)["block"]
        if choice != {"repeat": "True"}:  # That one would never end.
            run(block)


@pytest.mark.parametrize(
    ("key", "changes", "vlens"),
    [
        ("peach_cell_channel", {"neighbours": "3"}, [4, 3]),
        ("peach_mse_probe", {"link": "(5, peach_nr_frame_0.n_tx)"}, [20, 20]),
        ("peach_mse_probe", {"link": "5, 3"}, [15, 15]),
    ],
)
def test_inputs_follow_the_parameters(key, changes, vlens):
    graph = dragged(key, block=changes)
    assert errors(graph) == []
    assert [port.vlen for port in graph.get_block("block").active_sinks] == vlens
    streams = generated(graph)["block"].input_signature()
    assert [streams.sizeof_stream_item(port) // 8 for port in range(streams.min_streams())] == vlens


def test_every_option_of_the_variables(tmp_path):
    odd = tmp_path / 'it\'s a "name" ${x} $(y) \\ ü'
    odd.mkdir()
    np.savetxt(odd / "r.csv", np.eye(32))
    pm.save_link(odd / "link.npz", pm.paper_link(32, 4))
    (odd / "frame.json").write_text('{"kind": "nr_pusch", "prbs": 2, "users": [{"rnti": 1, "mcs": 3}]}')
    needs = {
        "measured": {"file": SAMPLE("channels.npy")},
        "covariance": {"file": str(odd / "r.csv")},
        "saved": {"file": str(odd / "link.npz")},
        "expression": {"expression": "peach_mimo.paper_link(32, 4)"},
        "file": {"file": str(odd / "frame.json")},
        "custom": {"pilot_matrix": "peach_mimo.dft_pilots(4, 5)"},
    }
    for key, kind in (("peach_link", pm.Link), ("peach_frame", pm.Frame), ("peach_nr_frame", pm.NRFrame)):
        for parameter in DESCRIPTIONS[key]["parameters"]:
            for option in parameter.get("options", []):
                model = {
                    "distribution": {"model": "scattering"},
                    "rows": {"model": "measured"} | needs["measured"],
                }
                choice = {parameter["id"]: option} | needs.get(option, {}) | model.get(parameter["id"], {})
                graph = dragged(key, block=choice)
                assert errors(graph) == [], choice
                assert isinstance(generated(graph)["block"], kind)


@pytest.mark.parametrize(
    ("key", "changes", "phrase"),
    [
        ("peach_link", {"block": {"n_rx": "0"}}, "n_rx must be a whole number"),
        ("peach_link", {"block": {"model": "measured", "file": "absent.mat"}}, "absent.mat"),
        ("peach_link", {"block": {"model": "cell", "user_powers_db": "[0, 3]"}}, "one for each of 4 users"),
        ("peach_frame", {"block": {"prefix": "99"}}, "prefix must be"),
        ("peach_nr_frame", {"block": {"users": "5"}}, "has the ports 0 to 3, not 4"),
        ("peach_packet_receiver", {"block": {"frame": "peach_frame_0"}}, "give it a Modulation and a"),
        ("peach_mvu_estimator", {"peach_link_0": {"n_pilots": "2"}}, "2 pilots cannot separate 4 users"),
        ("peach_wpeach_estimator", {"block": {"degree": "-1"}}, "Degree is -1; set it from 0 to 1024."),
        ("peach_wpeach_estimator", {"block": {"link": "lnik"}}, "'lnik' is not defined"),
        ("peach_channel_replay", {"peach_link_0": {"n_rx": "5"}}, "are not 5 x 4, as the Link is"),
        ("peach_cell_channel", {"block": {"frame": "peach_frame_0", "n_tx": "3"}}, "set Users to 4"),
        ("peach_cell_channel", {"block": {"file": "cell.npz", "neighbours": "1"}}, "clear the File"),
        ("peach_ofdm_receiver", {"peach_frame_0": {"kind": "single_carrier"}}, "set its Kind to OFDM"),
        ("peach_channel_replay", {"block": {"file": "absent.npy"}}, "absent.npy"),
        ("peach_phase_tracker", {"block": {"frame": "peach_link_0"}}, "Frame is of the wrong kind"),
        ("peach_user_impairments", {"block": {"powers_db": "0, 3"}}, "or one for each of the 4"),
        ("peach_combiner", {"block": {"method": "best"}}, "set it to one of mmse, zf, mr"),
        ("peach_packet_transmitter", {"block": {"radio": "usrp"}}, "no enabled block has that id"),
        ("peach_packet_transmitter", {"block": {"radio": "block", "frame": "peach_frame_0"}}, "Sample Rate"),
    ],
)
def test_mistakes_turn_the_block_red(key, changes, phrase):
    messages = errors(dragged(key, **changes))
    assert any(phrase in text for text in messages)
    assert not any("Assertion" in text for text in messages)


@pytest.mark.parametrize("key", sorted(BLOCKS))
def test_no_wrong_value_is_answered_with_an_expression(key):
    graph = dragged(key)
    block = graph.get_block("block")
    for parameter in (block.params[each["id"]] for each in DESCRIPTIONS[key]["parameters"]):
        good = parameter.value
        for wrong in ("-1", "no_such_name", "[1, 2, 3]", ""):
            parameter.set_value(wrong)
            block.rewrite()  # as its dialog does
            block.validate()
            assert not [text for text in errors(graph) if "Assertion" in text], (parameter, wrong)
        parameter.set_value(good)


def test_timed_bursts_read_the_named_radios_clock():
    graph = dragged("peach_packet_transmitter", block={"radio": "peach_link_0"})  # Any block's id will do.
    assert errors(graph) == []
    assert "clock=lambda: self.peach_link_0.get_time_now().get_real_secs()," in constructor(
        graph.get_block("block")
    )
    assert isinstance(generated(graph)["block"], peach.packet_transmitter)


@pytest.mark.parametrize("key", ["pilot_inserter", "kronecker_channel", "pilot_extractor", "combiner"])
@pytest.mark.parametrize(("own", "expected"), [("None", 7), ("3", 3)])
def test_a_block_takes_the_links_data_length_unless_it_has_its_own(key, own, expected):
    graph = dragged(f"peach_{key}", peach_link_0={"data_length": "7"}, block={"data_length": own})
    call = ast.parse(constructor(graph.get_block("block"))).body[0].value
    (length,) = (keyword.value for keyword in call.keywords if keyword.arg == "data_length")
    assert eval(ast.unparse(length), generated(graph)) == expected


@pytest.mark.parametrize("key", ["peach_frame", "peach_nr_frame"])
def test_a_frame_variable_saves_itself_when_it_runs_and_not_while_it_is_edited(key, tmp_path):
    graph = dragged(key, block={"save_to": str(path := tmp_path / "frame.json")})
    assert (errors(graph), path.exists()) == ([], False)
    built = generated(graph)["block"]
    loaded = generated(dragged("peach_frame", block={"kind": "file", "file": str(path)}))["block"]
    assert (type(loaded), loaded.length, loaded.n_tx) == (type(built), built.length, built.n_tx)
