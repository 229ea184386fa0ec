import io
import json
import pickle
import zipfile

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import savemat

import peach_mimo as pm
from peach_mimo import open_recording
from peach_mimo.files.axes import arrange
from peach_mimo.files.reader import open_array
from peach_mimo.files.snapshots import read_covariance, read_snapshots
from peach_mimo.files.text import _by_numpy, parse_matrix
from support import python, shared
from support.naive import gaussian

ARRAY = gaussian(np.random.default_rng(0), 5, 4, 3)


def save_v73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.rec.fromarrays([array.T.real, array.T.imag], names="real,imag")
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update({f"run/{name}": array for name, array in arrays.items()})


def opened(save):
    def write(path, **arrays):
        with path.open("wb") as file:
            save(file, arrays)

    return write


SEVERAL = {
    "npz": opened(lambda file, arrays: np.savez_compressed(file, **arrays)),
    "mat": opened(
        lambda file, arrays: savemat(file, arrays | {"note": "text", "rate": 5.0}, do_compression=True)
    ),
    "struct": opened(lambda file, arrays: savemat(file, {"run": arrays})),
    "v7.3": save_v73,
    "hdf5": save_hdf5,
}
SINGLE = {
    "npy": opened(lambda file, arrays: np.save(file, arrays["H"])),
    "fortran, big-endian": opened(lambda file, arrays: np.save(file, np.asfortranarray(arrays["H"], ">c16"))),
}


@pytest.mark.parametrize("name", SEVERAL | SINGLE)
def test_the_same_array_in_any_container_and_under_any_name(name, tmp_path):
    (SEVERAL | SINGLE)[name](tmp_path / "data.bin", H=ARRAY)
    np.testing.assert_array_equal(pm.read_array(tmp_path / "data.bin"), ARRAY)


@pytest.mark.parametrize("name", SEVERAL)
def test_several_variables_are_listed(name, tmp_path):
    SEVERAL[name](tmp_path / "data", H=ARRAY, G=ARRAY[0])
    prefix = {"struct": "run.", "hdf5": "run/"}.get(name, "")
    np.testing.assert_array_equal(pm.read_array(tmp_path / "data", prefix + "G"), ARRAY[0])
    for variable in (None, "X"):
        with pytest.raises(ValueError, match=r"--variable.*H \(5, 4, 3\)"):
            pm.read_array(tmp_path / "data", variable)


@pytest.mark.parametrize("name", SEVERAL | SINGLE)
@pytest.mark.parametrize("share", [0, 0.02, 0.3, 0.7])
def test_a_cut_file_is_refused_by_name(name, share, tmp_path):
    path = tmp_path / "cut.mat"
    (SEVERAL | SINGLE)[name](path, H=ARRAY)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"cannot read .*cut\.mat"):
        pm.read_array(path)


def test_sparse_and_version_4_mat_files(tmp_path):
    for options, value in (({}, sparse.csc_matrix(ARRAY[0])), ({"format": "4"}, ARRAY[0])):
        savemat(tmp_path / "a.mat", {"H": value}, **options)
        np.testing.assert_array_equal(pm.read_array(tmp_path / "a.mat"), ARRAY[0])


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_raw_samples(dtype, tmp_path):
    path, expected = tmp_path / "x.dat", ARRAY.astype(dtype)
    expected.tofile(path)
    for options in (
        {"shape": (5, 4, 3)},
        {"shape": (-1, 4, 3), "dtype": dtype},
        {"variable": f"{dtype} -1x4x3"},
    ):
        np.testing.assert_array_equal(pm.read_array(path, **options), expected)
    for options, message in (({}, "give its shape"), ({"shape": (7, 3)}, "do not make the shape")):
        with pytest.raises(ValueError, match=message):
            pm.read_array(path, **options)
    if dtype == "complex128":
        with pytest.raises(ValueError, match="does not look like complex64"):
            pm.read_array(path, "-1x4x3")


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    np.save(tmp_path / "a.npy", np.array([Trap()]))
    np.savez(tmp_path / "a.npz", H=np.array([Trap()]))
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(Trap()))
    for path in list(tmp_path.iterdir()):
        with pytest.raises(ValueError, match="pickle"):
            pm.read_array(path)
    with pytest.raises(ValueError, match="cannot read"):
        pm.load_link(tmp_path / "a.npz")
    assert not (tmp_path / "sprung").exists()


@given(st.permutations(range(3)), st.booleans(), st.integers(0, 4), st.integers(0, 6))
def test_streamed_slices_equal_those_of_the_array(tmp_path_factory, order, fortran, start, count):
    path = tmp_path_factory.mktemp("stored") / "a.npy"
    np.save(path, np.asfortranarray(ARRAY) if fortran else ARRAY)
    np.testing.assert_array_equal(
        open_array(path).transpose(order)[start : start + count],
        ARRAY.transpose(order)[start : start + count],
    )


STYLES = {
    "matlab": lambda z: f"{z.real:.9g}{z.imag:+.9g}i",
    "numpy": lambda z: f" ({z.real:.18e}{z.imag:+.18e}j)",
    "spaced": lambda z: f"{z.real:.9f} {'-' if z.imag < 0 else '+'} {abs(z.imag):.9f}i",
    "excel": lambda z: f"{z.real:.9E}{z.imag:+.9E}j",
    "real": lambda z: f"{z.real:.9f}",
}


@settings(max_examples=400)
@given(
    st.tuples(st.integers(1, 5), st.integers(1, 5), st.integers(0, 9)),
    st.sampled_from(list(STYLES)),
    st.sampled_from(
        [(",", "."), (", ", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), ("   ", ".")]
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sets(st.sampled_from(["title", "header", "blank", "comment", "trailing", "quotes"])),
)
def test_any_ordinary_text_gives_the_same_matrix(shape, style, marks, encoding, newline, extras):
    matrix, (delimiter, decimal) = gaussian(np.random.default_rng(shape[2]), *shape[:2]), marks
    if shape[1] == 1 and decimal == "," and style == "real":
        extras |= {"trailing"}  # "1,5" alone is ambiguous.
    quote = '"' * ("quotes" in extras and not delimiter.isspace())
    lines = [
        delimiter.join(quote + STYLES[style](z).replace(".", decimal) + quote for z in row) for row in matrix
    ]
    lines = [line + delimiter for line in lines] if "trailing" in extras else lines
    header = [delimiter.join(f"ant{i}" for i in range(shape[1]))] * ("header" in extras)
    lines = (
        ["# made today"] * ("comment" in extras)
        + ["Kovarianz für 8 Antennen, run 2"] * ("title" in extras)
        + header
        + lines
    )
    text = (newline * (1 + ("blank" in extras))).join(lines) + newline
    np.testing.assert_allclose(
        parse_matrix(text.encode(encoding)), matrix.real if style == "real" else matrix, atol=1e-8
    )


@pytest.mark.parametrize(
    "text",
    [
        "[1+2i 3;-4i 5.5]",
        "R = [1+2i, 3; -4i, 5.5];",
        "[[ 1. +2.j  3. +0.j]\n [-0. -4.j  5.5+0.j]]",
        "array([[1.+2.j, 3.+0.j],\n       [0.-4.j, 5.5+0.j]], dtype=complex64)",
        "R =\n\n   1.0e+02 *\n\n   0.010 + 0.020i   0.030 + 0.000i\n   0.000 - 0.040i   0.055 + 0.000i\n",
        "# name: R\n# type: complex matrix\n (1,2) (3,0)\n (0,-4) (5.5,0)\n",
        ",0,1\n0,(1+2j),(3+0j)\n1,-4j,(5.5+0j)\n",
        "0,1\n(1+2j),(3+0j)\n-4j,(5.5+0j)\n",
        "name,a,b\nfirst,1+2i,3\nsecond,−4i,5.5\n",
        "1+2i,3,checked\n-4i,5.5,redo\n",
        "sep=;\n;;\n;1+2i;3\n;;\n;-4i;5,5\n",
        "re1,im1,re2,im2\n1,2,3,0\n0,-4,5.5,0\n",
        " (1.0+2.0j) (3.0+0.0j)\n (0.0+-4.0j) (5.5+0.0j)\n",
        '1+2i,3\n-4i,"5,5"\n',
    ],
)
def test_text_as_programs_print_it(text):
    np.testing.assert_allclose(parse_matrix(text.encode()), [[1 + 2j, 3], [-4j, 5.5]])


@pytest.mark.parametrize("header", ["", "gain\n"])
@pytest.mark.parametrize("column", [["0,25"], ["0,25", "1,5"], ["0,25", "1,5", "3,75"]])
def test_one_column_of_decimal_commas_that_tabs_close(header, column):
    text = header + "".join(f"{value}\t\n" for value in column)
    np.testing.assert_array_equal(parse_matrix(text.encode()), [[0.25], [1.5], [3.75]][: len(column)])


def test_a_comma_between_two_quoted_columns_is_no_decimal_mark():
    text = b'"1.5","2"\n"3","4"\n"5","6.5"\n'
    np.testing.assert_array_equal(parse_matrix(text), [[1.5, 2], [3, 4], [5, 6.5]])


def test_a_space_inside_quotes_makes_no_empty_cell():
    np.testing.assert_array_equal(parse_matrix(b'gain\n" 1.5"\n'), [[1.5]])


def test_data_is_not_mistaken_for_a_header_or_for_one_complex_number():
    assert parse_matrix(b"0,1\n0.5,0.25\n2.5,3.5\n").shape == (3, 2)
    np.testing.assert_array_equal(parse_matrix(b"1 -1j\n1 1j\n"), [[1, -1j], [1, 1j]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5\n6,7,8\n", "line 2 has 2 values"),
        ("1,,3\n4,5,6\n", "line 1"),
        ("1,x2,3\n4,5,6\n7,8,9\n", "line 1: 'x2' is not a number"),
        ("1.5;2\n#N/A;3\n4;5\n", "line 2"),
        ("1 2\n3 4\nend of data\n", "line 3"),
        ("1,5\n2,25\n3,75\n", "decimal comma"),
        ("1,234\t2\n3\t4,567\n", "decimals or thousands"),
        ("1,5;2.5\n3;4\n", "decimal point among decimal commas"),
        ("[[1. 2. ... 9.]\n [1. 2. ... 9.]]", "not a number"),
        ("1.5,(2.5)\n3.5,4.5\n", "use a minus sign"),
        ("NA,1.5\nNA,2.5\n", "'NA' is not a number"),
        ("NA,NA\n1.5,2.5\n", "line 1"),
        ("re0,re1,im0,im1\n1.5,2,3,4\n", "must alternate"),
        ("only words\n", "no numbers"),
    ],
)
def test_doubtful_text_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse_matrix(text.encode())


LONG = np.random.default_rng(0).normal(size=(3000, 4)).round(4)
LONG_TABLES = {
    "spaces": ("", lambda n, row: " {} {}  {} {}".format(*row), LONG),
    "title and header": ("my data\r\n\r\na,b,c,d\r\n", lambda n, row: "{},{},{},{}\r".format(*row), LONG),
    "decimal commas": ("", lambda n, row: "{};{};{};{}".format(*row).replace(".", ","), LONG),
    "quotes": ("", lambda n, row: '"{}","{}","{}","{}",'.format(*row), LONG),
    "pandas": (",0,1,2,3\n", lambda n, row: "{},{},{},{},{}".format(n, *row), LONG),
    "matlab": ("% H\n", lambda n, row: "{}{:+}i,{}{:+}i".format(*row), LONG.view(complex)),
    "octave": ("", lambda n, row: " ({},{}) ({},{})".format(*row), LONG.view(complex)),
    "parts": ("re0\tim0\tre1\tim1\n", lambda n, row: "{}\t{}\t{}\t{}".format(*row), LONG.view(complex)),
}


def long_table(name):
    head, line, _ = LONG_TABLES[name]
    return head + "".join(line(*each) + "\n" for each in enumerate(LONG))


@pytest.mark.parametrize("name", LONG_TABLES)
def test_numpy_reads_a_long_table(name):
    for matrix in _by_numpy(long_table(name)), parse_matrix(long_table(name).encode()):
        np.testing.assert_array_equal(matrix, LONG_TABLES[name][2], strict=True)


@pytest.mark.parametrize(
    ("name", "last", "message"),
    [
        ("spaces", "1 2 3", "line 3001 has 3 values"),
        ("spaces", "1 2 3 1_0", "line 3001"),
        ("matlab", "(2.5),1i", "use a minus sign"),
        ("decimal commas", "1;2;3;4.5", "decimal point among"),
    ],
)
def test_a_fault_at_the_end_of_a_long_table_is_named(name, last, message):
    with pytest.raises(ValueError, match=message):
        parse_matrix((long_table(name) + last).encode())


def test_a_long_table_that_only_ends_oddly_is_read():
    assert parse_matrix((long_table("decimal commas") + "# more\n1;2;3;1.234,5").encode())[-1, -1] == 1234.5


@pytest.mark.parametrize(
    ("shape", "axes", "known", "expected"),
    [
        ((50, 8), None, {}, (50, 8, 1)),
        ((50, 100, 10), None, {}, (50, 100, 10)),
        ((8, 2, 50), None, {}, (50, 8, 2)),
        ((2, 8, 50), None, {"rx": 8, "tx": 2}, (50, 8, 2)),
        ((2, 8, 50), "TX, n_rx, frames", {}, (50, 8, 2)),
        ((64, 4, 50), None, {}, "rx,tx,frames"),
        ((1000, 8, 16), None, {}, (1000, 8, 16)),
        ((8, 50), None, {}, "rx,frames"),
        ((16, 16, 100), None, {}, "--axes.*rx,tx,frames"),
        ((50, 8), "frames,tx", {}, "must name frames, rx"),
        ((50, 8, 2), None, {"rx": 7}, "7 rx are needed"),
    ],
)
def test_axis_order_is_settled_or_asked_for(shape, axes, known, expected):
    arguments = np.zeros(shape), "file", ("frames", "rx", "tx"), axes, known
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            arrange(*arguments)
    else:
        assert arrange(*arguments).shape == expected


def test_public_covariances():
    simulated = pm.Link([[1]], pm.read_array(shared("formats/C_1_Del0.mat")))
    measured = pm.Link(
        [[1]], read_covariance(shared("formats/20170621_072634_sb350_xst.dat"), "96x96", 96, 1), noise=1e6
    )
    assert (simulated.n_rx, np.count_nonzero(measured.channel.diagonal() == 0)) == (512, 2)
    for link in (simulated, measured):
        channels, received = link.draw(2000)
        estimator = pm.choose_estimator(link)
        error = np.linalg.norm(estimator(received) - channels) ** 2 / 2000 / link.channel.trace()
        assert error == pytest.approx(pm.MMSE(link).nmse(), rel=0.05)


def test_public_channels():
    channels = read_snapshots(shared("formats/Channels_B_16_U_16_Ch_100.mat"), axes="rx,tx,frames")
    target = pm.read_array(shared("formats/user_target_4600.mat")).reshape(8, 1)
    assert channels.shape == (100, 16, 16)
    assert target.imag.any()
    for link in (
        pm.Link(np.eye(16), pm.shrinkage_covariance(channels), noise=np.mean(abs(channels) ** 2)),
        pm.Link([[1]], target @ target.conj().T, noise=np.mean(abs(target) ** 2), channel_mean=target),
    ):
        assert pm.MMSE(link).nmse() < 0.5 * pm.MVU(link).nmse()


def test_recordings_in_every_form(tmp_path):
    samples = gaussian(np.random.default_rng(0), 90, 3).astype(np.complex64)
    savemat(tmp_path / "a.mat", {"rx": samples.T})
    np.save(tmp_path / "a.npy", samples.T.copy())
    samples.tofile(tmp_path / "a.sigmf-data")
    samples.tofile(tmp_path / "a.iq")
    captures = [
        {"core:sample_start": 0, "core:datetime": "1970-01-01T02:00:10.25+02:00", "core:global_index": 0},
        {"core:sample_start": 40, "core:global_index": 100},
    ]
    about = {
        "core:datatype": "cf32_le",
        "core:version": "1.0.0",
        "core:num_channels": 3,
        "core:sample_rate": 100,
    }
    (tmp_path / "a.sigmf-meta").write_text(
        json.dumps({"global": about, "captures": captures, "annotations": []})
    )
    for name in ("a.mat", "a.npy", "a.iq", "a.sigmf-meta", "a.sigmf-data", "a"):
        recording = open_recording(tmp_path / name, 3 if name == "a.iq" else None)
        assert (recording.n_rx, recording.length) == (3, 90)
        np.testing.assert_array_equal(recording.read(5, 70), samples[5:70])
    assert recording.times == {0: (10, 0.25), 40: (11, 0.25)}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"version": 2}, "upgrade gr-peach"),
        ({"kind": "fdma"}, '"kind" must be one of'),
        ({"fft": 64}, "unknown keys fft"),
        ({"symbols": "many"}, "number of data symbols"),
        ({"preamble": "no"}, "true or false"),
        ({"pilots": [[1, "j"]]}, '"users" is 2, but'),
    ],
)
def test_frame_files(fields, message, tmp_path):
    good = {"kind": "ofdm", "users": 2, "pilots": [[1, "1j"], [1, "-1i"]], "symbols": 4}
    (tmp_path / "f.json").write_text(json.dumps(good), "utf-16")
    np.testing.assert_array_equal(pm.load_frame(tmp_path / "f.json").pilots, [[1, 1j], [1, -1j]])
    (tmp_path / "f.json").write_text(json.dumps(good | fields))
    with pytest.raises(ValueError, match=message):
        pm.load_frame(tmp_path / "f.json")


def test_limits_are_refused_under_a_memory_cap(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("H.npy", header.getvalue())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("H", (10**6, 10**6), complex, chunks=(8, 8))
    savemat(tmp_path / "a.mat", {"H": sparse.csc_matrix((10**5, 10**5))})
    script = """if True:
        import resource
        import numpy as np, peach_mimo as pm
        from gnuradio import peach
        link, big, view = pm.paper_link(4, 2), 10**9, np.broadcast_to(1.0, (10**5, 10**5))
        frame = pm.OFDMFrame(link.pilots, 4)
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, used + 2**28))
        for attempt in '''
            pm.read_array("a.npy"); pm.read_array("a.npz"); pm.read_array("a.h5"); pm.read_array("a.mat")
            pm.load_link("a.npz"); pm.paper_link(big, 2); pm.paper_link(4, big); pm.paper_link(4096, 2048)
            pm.dft_pilots(4, big); pm.exponential_correlation(big, 0.5)
            pm.planar_correlation(big, 2, 0, 0, 1, 1)
            pm.local_scattering_correlation(big, 0, 5); pm.Link([[1]], view)
            pm.Link(view, [[1]]); pm.Diagonal(view)
            link.draw(big); pm.PEACH(link, big); pm.WPEACH(link, big); pm.OnlineWPEACH(link, 2, big)
            pm.OnlineWPEACH(link, big); pm.CovarianceLearner([[1]], big)
            pm.CovarianceLearner([[1]], 4, window=big)
            pm.CovarianceLearner(np.eye(64), 4096, window=10**6); pm.shrinkage_covariance(view[:2])
            pm.MMSE(pm.paper_link(300, 100, 5, 1)); pm.OFDMFrame([[1]], 4, big)
            pm.SingleCarrierFrame([[1]], big)
            peach.pilot_inserter(link, big); peach.kronecker_channel(link, big); peach.mse_probe(link, big)
            peach.frame_synchronizer(frame, big); peach.multipath_channel(link, frame, delay=big)
            peach.evm_probe(2, window=big); peach.estimate_sink(link, "h.npy", big); peach.combiner(link, big)
        '''.replace(";", "\\n").split("\\n"):
            try:
                attempt.strip() and (eval(attempt.strip()), print("accepted", attempt))
            except ValueError:
                pass
    """
    result = python("-c", script, cwd=tmp_path)
    assert (result.returncode, result.stdout) == (0, ""), result.stderr


@pytest.mark.parametrize(
    ("channels", "message"),
    [
        ("2.0", None),
        ('"2"', None),
        ("null", "core:num_channels"),
        ("NaN", "core:num_channels"),
        ("2,", "JSON"),
    ],
)
def test_sigmf_counts_as_other_programs_write_them(channels, message, tmp_path):
    samples, meta = np.arange(12, dtype="<c8").reshape(6, 2), tmp_path / "air.sigmf-meta"
    samples.tofile(tmp_path / "air.sigmf-data")
    meta.write_text(f'{{"global": {{"core:datatype": "cf32_le", "core:num_channels": {channels}}}}}')
    if message:
        with pytest.raises(ValueError, match=message):
            open_recording(meta)
    else:
        np.testing.assert_array_equal(open_recording(meta).read(0, 6), samples)
