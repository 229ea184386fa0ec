"""Recordings as radios and their programs write them. Other code writes the files wherever it can."""

import gc
import json
import struct
import tarfile
import tempfile
import warnings
import zipfile

import h5py
import numpy as np
import pmt
import pytest
import sigmf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat, wavfile

import peach_mimo as pm
from gnuradio import blocks
from support import nr
from support.flow import Graph, tag
from support.naive import gaussian

PAIRS = np.random.default_rng(0).integers(-100, 100, (300, 3, 2)).astype("<i2") * 256
SAMPLES = (PAIRS / 32768).view(complex)[..., 0]


def same(recording, expected=SAMPLES, atol=0):
    assert (recording.length, recording.n_rx) == expected.shape
    np.testing.assert_allclose(recording.read(), expected, atol=atol)
    np.testing.assert_allclose(recording.read(97, 203), expected[97:203], atol=atol)
    return recording


def write_sigmf(stem, pairs=PAIRS, captures=({"core:sample_start": 0},), data=None, **fields):
    fields = {
        "datatype": "ci16_le",
        "num_channels": pairs.shape[1],
        "sample_rate": 1e6,
        "version": "1.2.0",
    } | fields
    about = {f"core:{key}": value for key, value in fields.items() if value is not None}
    stem.with_suffix(".sigmf-data").write_bytes(data or pairs.tobytes())
    stem.with_suffix(".sigmf-meta").write_text(
        json.dumps({"global": about, "captures": captures, "annotations": []})
    )
    return stem.with_suffix(".sigmf-meta")


def write_file_meta(path, detached, tags=(), segment=70):
    graph, kind = Graph(), blocks.GR_FILE_FLOAT
    sink = blocks.file_meta_sink(24, str(path), 1e6, 1, kind, True, segment, detached_header=detached)
    graph.chain(graph.source(SAMPLES, tags), sink)
    graph.finish()
    sink.close()
    return path


@pytest.mark.parametrize(
    ("names", "dtype", "data"),
    [
        ("a.sc16 a.cs16", "sc16", PAIRS),
        ("a.cs8 a.SC8", "cs8", (PAIRS >> 8).astype("i1")),
        ("a.cu8", "cu8", ((PAIRS >> 8) + 128).astype("u1")),
        ("a.cf32 a.dat", np.complex64, SAMPLES.astype("F")),
        ("a.cf64", "complex128", SAMPLES),
    ],
)
def test_bare_samples_by_suffix_or_by_name(names, dtype, data, tmp_path):
    for name in [*names.split(), "b.bin"]:
        data.tofile(tmp_path / name)
        same(pm.open_recording(tmp_path / name, 3, dtype=dtype if name == "b.bin" else None), atol=0.006)


@pytest.mark.parametrize(
    ("data", "likely"),
    [
        (PAIRS + 3, "sc16"),
        (PAIRS >> 8, "sc16"),
        (((PAIRS >> 10) + 128).astype("u1"), "cu8"),
        (SAMPLES / np.pi, "complex128"),
    ],
)
def test_another_type_is_not_taken_for_complex64(data, likely, tmp_path):
    data.tofile(tmp_path / "usrp_samples.dat")
    with pytest.raises(ValueError, match=f"may be {likely}.*--dtype"):
        pm.open_recording(tmp_path / "usrp_samples.dat", 3)


def test_a_file_for_each_antenna_in_the_order_of_their_numbers(tmp_path):
    for antenna, (number, length) in enumerate([(1, 300), (2, 297), (10, 299)]):
        PAIRS[:length, antenna].tofile(tmp_path / f"ant{number}.sc16")
    with pytest.warns(UserWarning, match="ant2.sc16 has 297"):
        same(pm.open_recording(tmp_path / "ant*.sc16"), SAMPLES[:297])
    np.zeros(10**6, "F").tofile(tmp_path / "long.cf32")
    for files, n_rx, phrase in [
        (["ant1.sc16", "long.cf32"], None, "one recording"),
        (["ant1.sc16", "ant1.sc16"], None, "twice"),
        (["ant*.sc16"], 4, "same share"),
        (["rx*.sc16"], None, "no file matches"),
        (["ant1.sc16"], None, "--n-rx"),
    ]:
        with pytest.raises(ValueError, match=phrase):
            pm.open_recording([tmp_path / name for name in files], n_rx)


@pytest.mark.parametrize("turned", [False, True])
def test_i_and_q_as_a_last_axis(turned, tmp_path):
    pairs = PAIRS.swapaxes(0, 1) if turned else PAIRS
    np.save(tmp_path / "a.npy", np.ascontiguousarray(pairs))
    np.save(tmp_path / "f.npy", np.asfortranarray(pairs / 32768))
    savemat(tmp_path / "a.mat", {"iq": pairs})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["rx/iq"] = pairs
    for name in "a.npy", "f.npy", "a.mat", "a.h5":
        same(pm.open_recording(tmp_path / name))
    np.save(tmp_path / "one.npy", PAIRS[:, 0])
    same(pm.open_recording(tmp_path / "one.npy"), SAMPLES[:, :1])
    (tmp_path / "a.npy").write_bytes((tmp_path / "a.npy").read_bytes()[:-5])
    with (
        pytest.raises(ValueError, match="cut short")
        if turned
        else pytest.warns(UserWarning, match="cut short")
    ):
        same(pm.open_recording(tmp_path / "a.npy"), SAMPLES[:299])


@pytest.mark.parametrize("data", [PAIRS, (PAIRS / 32768).astype("f"), ((PAIRS >> 8) + 128).astype("u1")])
def test_wav(data, tmp_path):
    wavfile.write(path := tmp_path / "a.wav", 48000, data.reshape(300, 6))
    assert same(pm.open_recording(path)).sample_rate == 48000
    whole = path.read_bytes()
    at = whole.index(b"data") + 4
    path.write_bytes(whole[:at] + struct.pack("<I", 0) + whole[at + 4 : -1])  # as a kill leaves it
    with pytest.warns(UserWarning, match="cut short"):
        same(pm.open_recording(path), SAMPLES[:299])
    wavfile.write(path, 48000, data.reshape(300, 6)[:, :3].copy())
    with pytest.raises(ValueError, match="needs two"):
        pm.open_recording(path)


@pytest.mark.parametrize("detached", [False, True])
def test_the_file_meta_sinks_files(detached, tmp_path):
    def stamp(seconds):
        return pmt.make_tuple(pmt.from_uint64(seconds), pmt.from_double(0.25))

    tags = [
        tag(0, "rx_time", stamp(5)),
        tag(0, "rx_freq", 2e9),
        tag(100, "note"),
        tag(150, "rx_time", stamp(9)),
        tag(250, "rx_freq", 3e9),
    ]
    path = write_file_meta(tmp_path / "a.dat", detached, tags)
    for name in ["a.dat", "a.dat.hdr", "a.dat*"][: 1 + 2 * detached]:
        recording = same(pm.open_recording(tmp_path / name))
        assert (recording.sample_rate, recording.breaks) == (1e6, [150, 250])
        assert recording.times == {0: (5, 0.25), 150: (9, 0.25)}
    headers = tmp_path / "a.dat.hdr" if detached else path
    whole = headers.read_bytes()
    at = whole.rindex(b"bytes\x0b") + 6
    headers.write_bytes(whole[:at] + bytes(8) + whole[at + 8 :])  # A kill leaves the last size at 0.
    path.write_bytes(path.read_bytes()[:-5])
    with pytest.warns(UserWarning, match="cut short"):
        same(pm.open_recording(path), SAMPLES[:299])


@pytest.mark.parametrize("ending", ["sigmf", "sigmf.gz", "sigmf.xz", "sigmf.zip"])
def test_sigmfs_own_archives(ending, tmp_path, monkeypatch):
    sigmf.fromfile(write_sigmf(tmp_path / "a")).tofile(tmp_path / f"packed.{ending}")
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    same(pm.open_recording(tmp_path / f"packed.{ending}"))
    gc.collect()
    assert not list(scratch.iterdir())


def test_a_collection_and_its_archives(tmp_path):
    names = ["c", "a", "b"]
    for antenna, name in enumerate(names):
        write_sigmf(tmp_path / name, PAIRS[:, antenna, None])
    streams = [{"name": name, "hash": ""} for name in names]
    (tmp_path / "all.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    same(pm.open_recording(tmp_path / "all.sigmf-collection"))
    files = sorted(tmp_path.iterdir())
    with (
        tarfile.open(tmp_path / "all.sigmf", "w") as tar,
        zipfile.ZipFile(tmp_path / "no.sigmf.zip", "w") as archive,
    ):
        for file in files:
            tar.add(file, f"run/{file.name}")
            if "collection" not in file.name:
                archive.write(file, file.name)
    same(pm.open_recording(tmp_path / "all.sigmf"))
    with pytest.raises(ValueError, match=r"3 recordings.*a, b, c"):
        pm.open_recording(tmp_path / "no.sigmf.zip")
    same(pm.open_recording(tmp_path / "no.sigmf.zip", variable="a"), SAMPLES[:, 1:2])
    write_sigmf(tmp_path / "b", PAIRS[:, :1], [{"core:sample_start": 9, "core:global_index": 20}])
    with pytest.raises(ValueError, match=r"only one of.*lost samples"):
        pm.open_recording(tmp_path / "all.sigmf-collection")


def test_headers_between_the_samples_and_bytes_after_them(tmp_path):
    data = b"head" + PAIRS[:100].tobytes() + b"second" + PAIRS[100:].tobytes() + b"end"
    captures = [
        {"core:sample_start": 0, "core:header_bytes": 4},
        {"core:sample_start": 100, "core:header_bytes": 6},
    ]
    assert (
        same(pm.open_recording(write_sigmf(tmp_path / "a", PAIRS, captures, data, trailing_bytes=3))).breaks
        == []
    )


NOON = "2026-01-01T12:00:"


@pytest.mark.parametrize(
    ("first", "second", "fields", "breaks", "later"),
    [
        ({}, {"global_index": 600}, {}, [100], 600e-6),
        ({}, {"global_index": 600}, {"sample_rate": None}, [100], None),
        ({"global_index": 7}, {"global_index": 107}, {}, [], None),
        ({"datetime": f"{NOON}00.000Z"}, {"datetime": f"{NOON}00.000Z"}, {}, [], None),
        ({"datetime": f"{NOON}00.0000000Z"}, {"datetime": f"{NOON}00.0001030Z"}, {}, [100], 103e-6),
        ({"datetime": f"{NOON}00Z"}, {"datetime": f"{NOON}09Z", "global_index": 100}, {}, [], None),
        ({"datetime": "2016-12-31T23:59:60Z"}, {"datetime": "2017-01-01T01:00:04+01:00"}, {}, [100], 4),
        ({"datetime": f"{NOON}00Z"}, {"global_index": 5300}, {"offset": 5000}, [100], 300e-6),
        ({"frequency": 1e9}, {"frequency": 2e9}, {}, [100], None),
    ],
)
def test_what_the_captures_say_of_gaps(first, second, fields, breaks, later, tmp_path):
    captures = [
        {
            f"core:{key}": value
            for key, value in (each | {"sample_start": at + fields.get("offset", 0)}).items()
        }
        for at, each in ((0, first), (100, second))
    ]
    recording = same(pm.open_recording(write_sigmf(tmp_path / "a", PAIRS, captures, **fields)))
    assert recording.breaks == breaks
    assert [after for _, after in recording.pieces()] == [False] + [True] * len(breaks)
    assert (100 in recording.times) == (later is not None)
    if later:
        assert np.subtract(recording.times[100], recording.times[0]).sum() == pytest.approx(later)


def test_cell_arrays_are_stacked_and_an_unreadable_variable_is_never_passed_over(tmp_path):
    channels, cells = gaussian(np.random.default_rng(0), 5, 4, 2), np.empty((1, 5), object)
    cells[0] = list(channels)
    savemat(path := tmp_path / "a.mat", {"H": cells, "note": "text"})
    np.testing.assert_array_equal(pm.read_array(path), channels)
    savemat(path, {"runs": np.array([(each,) for each in channels], [("H", object)])})
    np.testing.assert_array_equal(pm.read_array(path), channels)
    with h5py.File(tmp_path / "v73.mat", "w", userblock_size=512) as file:
        items = [file.create_dataset(f"#refs#/{i}", data=each.T).ref for i, each in enumerate(channels)]
        file.create_dataset("H", data=np.array(items, h5py.ref_dtype)[:, None]).attrs["MATLAB_class"] = (
            b"cell"
        )
    np.testing.assert_array_equal(pm.read_array(tmp_path / "v73.mat"), channels)
    cells[0, 3] = channels[3, :2]
    savemat(path, {"H": cells, "positions": np.ones((5, 3))})
    np.savez(tmp_path / "a.npz", H=cells, positions=np.ones((5, 3)))
    for file in path, tmp_path / "a.npz":
        with pytest.raises(ValueError, match=r"positions.*cannot be read: H"):
            pm.read_array(file)
        assert pm.read_array(file, "positions").shape == (5, 3)


@pytest.mark.parametrize(
    "frame",
    [
        pm.OFDMFrame(
            pm.zadoff_chu_pilots(3, 5, 0.7), 7, 32, 5, range(-9, 9), [], silence=3, training_period=4
        ),
        pm.OFDMFrame(
            [[1]], 9, preamble=False, pilot_values=[[1, -1, 1j, 1]] * 2, modulation="qpsk", code_rate=0.5
        ),
        pm.load_frame("wifi"),
        pm.SingleCarrierFrame(pm.dft_pilots(2), 50, 40, 5, "8psk"),
        pm.NRFrame([{"rnti": 5, "mcs": 3, "prbs": 3, "dmrs": {"ports": [1, 2]}}], 6, 15, 7, 256, 3.5e9),
    ],
    ids=repr,
)
def test_a_saved_frame_loads_as_it_was(frame, tmp_path):
    pm.save_frame(tmp_path / "frame.json", frame)
    loaded, data = (
        pm.load_frame(tmp_path / "frame.json"),
        gaussian(np.random.default_rng(0), 1, frame.data_length, frame.n_tx),
    )
    np.testing.assert_array_equal(loaded.modulate(data), frame.modulate(data))
    for name in "payload_bytes", "modulation", "widest_offset", "rntis":
        assert getattr(loaded, name, None) == getattr(frame, name, None)


@pytest.fixture(scope="module")
def specimens(tmp_path_factory):
    """For each parser of ours: a file, and how to read it."""
    folder = tmp_path_factory.mktemp("specimens")
    PAIRS.tofile(folder / "a.sc16")
    wavfile.write(folder / "a.wav", 48000, PAIRS.reshape(300, 6))
    write_file_meta(folder / "attached.dat", False, segment=3)
    write_file_meta(folder / "detached.dat", True)
    write_sigmf(
        folder / "a",
        PAIRS,
        [{"core:sample_start": 9, "core:global_index": 20, "core:datetime": f"{NOON}01Z"}],
    )
    pm.save_frame(folder / "ofdm.json", pm.OFDMFrame(pm.dft_pilots(2), 4))
    pm.save_frame(folder / "nr.json", nr.cell(2))
    return folder


@pytest.mark.parametrize(
    "name", ["a.sc16", "a.wav", "attached.dat", "detached.dat.hdr", "a.sigmf-meta", "ofdm.json", "nr.json"]
)
@settings(max_examples=150)
@given(
    cut=st.none() | st.integers(0, 900),
    changes=st.lists(
        st.tuples(st.integers(0, 900), st.integers(0, 255) | st.sampled_from(b"019-e.")), max_size=3
    ),
)
def test_cut_or_altered_input_gives_a_result_or_a_clear_error(specimens, name, cut, changes):
    path = specimens / name
    whole = path.read_bytes()
    altered = bytearray(whole)
    for place, value in changes:
        altered[place % len(whole)] = value
    path.write_bytes(altered[:cut])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            if name.endswith(".json"):
                assert pm.load_frame(path).length > 0
            else:
                recording = pm.open_recording(path, 3)
                assert sum(len(piece) for piece, _ in recording.pieces()) == recording.length
    except ValueError as error:
        assert str(specimens) in str(error)  # noqa: PT017
    finally:
        path.write_bytes(whole)
