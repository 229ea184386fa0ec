"""Recordings as radios write them, through the command, the Recording Source and the library alike."""

import json

import numpy as np
import pytest

import peach_mimo as pm
from gnuradio import peach
from gr_peach import cli
from support import gr_peach, recordings, refused
from support.flow import Graph

WHOLE = [
    "ant?.cf32",
    "array.sigmf-collection",
    "array4.sigmf",
    "four.sc16",
    "four.cu8",
    "eight_bit_levels.dat",
    "eight.wav",
    "meta_inline.dat",
    "one.sigmf.gz",
    "header.sigmf-meta",
    "date1.sigmf-meta",
    "cut.sigmf-meta",
    "dt_ms.sigmf-meta",
]
CUT = ["gi_first_omitted.sigmf-meta", "gi_norate.sigmf-meta", "offset.sigmf-meta"]


@pytest.fixture(scope="module", params=[None, *recordings.STORED], ids=lambda at: "stored" if at else "new")
def case(request, tmp_path_factory):
    """The path of a file, from its name."""
    if request.param:
        return request.param.joinpath
    folder = tmp_path_factory.mktemp("recordings")
    recordings.write_all(folder)
    return folder.joinpath


def command(capsys, *words):
    assert cli.main([*map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.filterwarnings("ignore:.*cut short")
@pytest.mark.parametrize("name", WHOLE + CUT)
def test_each_gives_its_frames(name, case, capsys):
    expected, frame = (3, 1) if name in CUT else (4, 0), pm.load_frame(case("uplink.json"))
    document = command(
        capsys, "receive", *sorted(case("").glob(name)), "--frame", case("uplink.json"), "--n-rx", 4
    )
    assert (document["decoded_frames"], document["dropped_frames"]) == expected

    graph, block = Graph(), peach.ofdm_receiver(pm.Link(frame.pilots, np.eye(8)), frame)
    graph.sink(graph.chain(peach.recording_source(case(name), 4), block))
    graph.finish()
    assert (block.decoded_frames(), block.dropped_frames()) == expected

    receiver = pm.Receiver(frame, 4)
    for samples, after_a_break in pm.open_recording(case(name), 4).pieces():
        if after_a_break:
            receiver.mark_break()
        assert all(result.decoded.all() for result in receiver(samples))
    assert (receiver.frames, receiver.dropped_frames) == expected


def test_a_cut_file_gives_one_warning(case):
    result = gr_peach("receive", case("cut"), "--frame", case("uplink.json"))
    (line,) = result.stderr.splitlines()
    assert line.startswith("gr-peach receive: warning:")
    assert "cut short" in line


def test_indices_count_from_the_offset(case, capsys, tmp_path):
    command(capsys, "receive", case("offset"), "--frame", case("uplink.json"), "--out", tmp_path / "h.npy")
    assert (pm.read_array(tmp_path / "h.npy", "rx_seconds") % 60).tolist() == [1, 5, 5]


def test_matlabs_files(case, capsys, tmp_path):
    refused(gr_peach("replay", case("cell_and_positions.mat")), "H (200, 16, 2)", "pos (200, 3)")
    assert (
        command(capsys, "replay", case("cell_and_positions.mat"), "--variable", "H", "--learn")["n_tx"] == 2
    )
    assert command(capsys, "replay", case("one_user.mat"), "--axes", "frames,rx,tx", "--learn")["n_rx"] == 16
    estimate = "estimate", case("one_frame.mat"), "--pilots", "dft", "--out", tmp_path / "h.npy"
    refused(gr_peach(*estimate), "may be one frame")
    refused(gr_peach("replay", case("one_frame.mat")), "may be one frame")
    command(capsys, *estimate, "--axes", "rx,pilots,frames")
    assert np.load(tmp_path / "h.npy").shape == (1, 64, 8)


@pytest.mark.parametrize(("carriers", "unused"), [(234, []), (64, [0, 31, 32])])
def test_carriers_are_not_taken_for_antennas(carriers, unused, tmp_path):
    channels = np.ones((2000, carriers, 2), np.complex64)
    channels[:, unused] = np.nan
    np.save(tmp_path / "h.npy", channels)
    refused(gr_peach("replay", tmp_path / "h.npy"), "frames,carriers,rx")
