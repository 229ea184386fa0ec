"""The project's `uplink` sample as radios and other programs write it, by none of the project's own code."""

import hashlib
import json
import tarfile

import numpy as np
import pmt
from scipy.io import savemat, wavfile

import peach_mimo as pm
from gnuradio import blocks, gr
from support import DATA, ROOT
from support.naive import gaussian

SAMPLES = ROOT / "gr-peach" / "gnuradio" / "peach" / "samples"
# The same cases as finished files, beside the checkout. Where they are at hand, the tests take them too.
STORED = [folder for folder in [DATA.parent / "cases" / "files"] if folder.is_dir()]
START, INDEX, TIME = "core:sample_start", "core:global_index", "core:datetime"
# For each SigMF recording, its captures. Those with a gap after 500 or 1,500 samples lose one frame.
CAPTURES = {
    "one": [{START: 0}],
    "header": [{START: 0, "core:header_bytes": 44}],
    "date1": [{START: 0, TIME: "2016-12-31T23:59:60Z"}],  # a leap second
    "cut": [{START: 0}],
    "dt_ms": [
        {START: 0, INDEX: 0, TIME: "2026-01-01T00:00:00.000Z"},
        {START: 1700, INDEX: 1700, TIME: "2026-01-01T00:00:00.002Z"},  # rounded, with no gap
    ],
    "gi_first_omitted": [{START: 0}, {START: 500, INDEX: 1000}],
    "gi_norate": [{START: 0, INDEX: 0}, {START: 500, INDEX: 1000}],
    "offset": [
        {START: 10**6, TIME: "2026-01-01T00:00:01Z"},
        {START: 10**6 + 1500, TIME: "2026-01-01T00:00:05Z"},
    ],
}


def write_all(folder):
    pairs = np.fromfile(SAMPLES / "uplink.sigmf-data", "<i2").reshape(-1, 4, 2)
    (folder / "uplink.json").write_bytes((SAMPLES / "uplink.json").read_bytes())
    _write_bare(folder, pairs)
    _write_sigmf(folder, pairs)
    _write_matlab(folder)


def _write_bare(folder, pairs):
    samples, eight_bits = (pairs @ [1, 1j] / 2**15).astype(np.complex64), np.round(pairs / 256 + 127.5)
    for antenna in range(4):
        samples[:, antenna].tofile(folder / f"ant{antenna}.cf32")
    pairs.tofile(folder / "four.sc16")
    eight_bits.astype(np.uint8).tofile(folder / "four.cu8")
    (eight_bits / 127.5 - 1).astype(np.float32).tofile(folder / "eight_bit_levels.dat")
    wavfile.write(folder / "eight.wav", 10**6, pairs.reshape(-1, 8))
    empty, top = pmt.make_dict(), gr.top_block()
    sink = blocks.file_meta_sink(
        32, str(folder / "meta_inline.dat"), 1e6, 1, blocks.GR_FILE_FLOAT, True, 10**6, empty
    )
    top.connect(blocks.vector_source_c(samples.ravel().tolist(), False, 4), sink)
    top.run()
    sink.close()


def _write_sigmf(folder, pairs):
    def write(name, data, captures, channels=4, suffix=".sigmf-data", **fields):
        fields = {
            "datatype": "ci16_le",
            "version": "1.2.0",
            "num_channels": channels,
            "sample_rate": 1e6,
        } | fields
        known = {f"core:{key}": value for key, value in fields.items() if value is not None}
        (folder / (name + suffix)).write_bytes(data)
        text = json.dumps({"global": known, "captures": captures, "annotations": []})
        (folder / f"{name}.sigmf-meta").write_text(text)
        return {"name": name, "hash": hashlib.sha512(text.encode()).hexdigest()}

    def archive(name, mode, pattern):
        with tarfile.open(folder / name, mode) as file:
            for path in sorted(folder.glob(pattern)):
                file.add(path, f"inside/{path.name}")

    whole = pairs.tobytes()
    data = {"header": bytes(44) + whole, "cut": whole[:-4]}
    fields = {
        "header": {"suffix": ".dat", "dataset": "header.dat"},
        "gi_norate": {"sample_rate": None},
        "offset": {"offset": 10**6},
    }
    for name, captures in CAPTURES.items():
        write(name, data.get(name, whole), captures, **fields.get(name, {}))
    streams = [write(f"ant{n}", pairs[:, n].tobytes(), [{START: 0}], 1, collection="array") for n in range(4)]
    collection = {"collection": {"core:version": "1.2.6", "core:streams": streams}}
    (folder / "array.sigmf-collection").write_text(json.dumps(collection))
    archive("array4.sigmf", "w", "a*.sigmf-*")
    archive("one.sigmf.gz", "w:gz", "one.sigmf-*")


def _write_matlab(folder):
    """MATLAB drops a last axis of length 1."""
    rng, cells = np.random.default_rng(0), np.empty((1, 200), object)
    cells[0] = list(gaussian(rng, 200, 16, 2))
    savemat(folder / "cell_and_positions.mat", {"H": cells, "pos": rng.normal(size=(200, 3))})
    savemat(folder / "one_frame.mat", {"Y": gaussian(rng, 64, 8)})
    savemat(folder / "one_user.mat", {"H": gaussian(rng, 200, 16)})


def wifi_packets(count=5):
    """802.11a at two antennas: both training fields, SIGNAL, and ten symbols of QPSK."""
    rng, frame = np.random.default_rng(0), pm.load_frame("wifi")
    short = np.zeros(64, complex)
    signs = [-1, -1, 1, 1, 1, 1, 1, -1, 1, -1, -1, 1]
    short[[4, 8, 12, 16, 20, 24, 40, 44, 48, 52, 56, 60]] = 1.47 * (1 + 1j) * np.array(signs)
    parts = []
    for _ in range(count):
        spectra = np.zeros((10, 64), complex)
        spectra[:, frame.active] = rng.choice(pm.constellation("qpsk"), (10, 52))
        data = np.fft.ifft(spectra, norm="ortho")[:, np.r_[48:64, :64]].ravel()
        legacy = frame.modulate(rng.choice([1, -1], (1, 48, 1)))[0, :, 0]
        parts += [np.tile(np.fft.ifft(short, norm="ortho"), 3)[:160], legacy, data, np.zeros(400)]
    sent = np.pad(np.concatenate(parts), (200, 0))
    received = np.stack([np.convolve(sent, taps, "same") for taps in gaussian(rng, 2, 3) * [1, 0.4, 0.2]], 1)
    return received + 0.05 * gaussian(rng, *received.shape)
