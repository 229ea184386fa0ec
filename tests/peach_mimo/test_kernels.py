"""Each compiled loop against its twin, and the receiver without them or on other numbers of threads."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import peach_mimo as pm
from peach_mimo import kernels
from peach_mimo.coding.constellations import MODULATIONS
from peach_mimo.detection.decisions import SIDES
from peach_mimo.kernels import (
    fourier,
    matching,
    parallel,
    phases,
    products,
    samples,
    separation,
    soft_bits,
    sparse,
    symbols,
)
from peach_mimo.sync.buffer import SampleBuffer
from peach_mimo.sync.matched_filter import MatchedFilter
from peach_mimo.waveforms.cuts import Cuts
from support import nr
from support.naive import gaussian


def arguments(rng, a, b, c):
    """For each kernel, at three sizes. The LDPC decoder is compared in test_coding.py."""

    def values(*shape):
        return gaussian(rng, *shape).astype(np.complex64)

    def reals(*shape):
        return rng.normal(size=shape).astype(np.float32)

    modes = values(40, 2 * a, 12)
    modes[3, :2] = 0  # a user with no channel
    walks = np.cumsum(rng.normal(size=(c, b)), 1) * rng.choice([0, 0.1, 1], (c, 1)) + rng.normal(size=(c, b))
    # Each constellation, so near its points that rounding decides nothing.
    points = [rng.choice(pm.constellation(name), (b, c + 4)) for name in MODULATIONS] + [np.ones((b, c + 4))]
    near, times = (
        np.complex64(points) + values(*np.shape(points)) / 300,
        np.arange(b) - rng.random((len(points), 1)),
    )
    settings = np.array([SIDES, *np.outer([1, 0.9, 0.01, 1e-5, 1e-4, 1e-6, 1e-7], np.ones(len(points)))])
    tracked = near, 1 + abs(reals(*near.shape)), np.linspace(-1, 1, c + 4, dtype=np.float32), times
    spoiled = values(2 * c + b, a)
    spoiled[1, 0], spoiled[-1, -1] = np.nan, np.inf
    return {
        phases.random_walk: (walks, 0.5 + rng.random((c, b))),
        matching.load_blocks: (spoiled, values(3, a, b + c), reals(3, a, c)),
        matching.cross_spectra: (values(3, a, c), values(b, c), b // 2, values(2 * b, a, c)),
        matching.weighted_powers: (values(2 * b, a, c + 2), reals(3, a, c), b // 2, reals(b, 3, c)),
        kernels.chunks.chunk_correlations: (
            spoiled,
            rng.integers(2 * c, size=7 * b),
            b,
            2,
            rng.permutation(a),
        ),
        kernels.chunks.passing_windows: (values(c + 6, a), np.array([0, 1, 4]), 6, np.array([6.0, 9.0 * a])),
        kernels.lags.lag_products: (values(a, b, c + 5), 2, 3, values(a, c)),
        samples.cut: (
            *(values(90, c), rng.integers(40, size=5), np.array([0, 0, 1, 0, 1])),
            *(values(2, c), values(5), values(2, b), values(5, b, c)),
        ),
        samples.pick: (
            values(a, 9, c),
            np.array([7, 8, 0, 1, 2, 5]),
            values(a * (b % 2), 6),
            values(a, 6, c),
        ),
        kernels.min_sum.quantize: (40 * reals(c),),
        samples.row_energies: (reals(a, b),),
        separation.solvers: (modes.conj() @ modes.swapaxes(1, 2), values(b, a, 2), 0.1 + rng.random((40, b))),
        separation.solve: (values(b, a, a, 2 * c), values(b, a, 2), values(2, 2 * a, b, c)),
        products.matched: (values(2, 3, a, c), values(2, b, 3, c), 0.5 + rng.random(2), False),
        soft_bits.gray_ratios: (9 * reals(c), reals(c), 2 ** min(a, 4)),
        sparse.add_rows: (
            values(2, a, c),
            rng.integers(a, size=9),
            values(9),
            rng.integers(b, size=9),
            values(2, b, c),
        ),
        symbols.track: (*tracked, rng.normal(0, 1e-3, (2, *times.shape)), settings),
        symbols.slice_levels: (3 * reals(c), 0.7, 3.5),
    }


@given(st.integers(0, 999), st.integers(1, 5), st.integers(1, 20), st.integers(1, 70))
def test_each_kernel_equals_its_twin(seed, a, b, c):
    assert kernels.compiler.numba()
    cases = arguments(np.random.default_rng(seed), a, b, c)
    assert {*cases, kernels.min_sum.decode} == set(kernels.compiler.KERNELS)
    for kernel, given_arguments in cases.items():
        outcomes = []
        for function in kernel, kernel.twin:
            copies = [np.copy(each) if np.ndim(each) else each for each in given_arguments]
            result = function(*copies)
            outcomes.append(copies if result is None else result if isinstance(result, tuple) else [result])
        for compiled, plain in zip(*outcomes, strict=True):
            np.testing.assert_allclose(compiled, plain, rtol=2e-4, atol=2e-4)


def test_cutting_empty_windows_stays_within_the_arrays():
    """The loops run as plain Python, since compiled ones check no index."""
    given, out = arguments(np.random.default_rng(0), 2, 1, 4)[samples.cut], np.empty((5, 0, 4), np.complex64)
    assert samples.cut._loops(*given[:5], given[5][:, :0], out) is None


@pytest.mark.parametrize(("size", "n_rx"), [(64, 3), (20, 40), (512, 64)])
def test_cuts_are_the_plain_formula(size, n_rx):
    rng, firsts, carriers = np.random.default_rng(0), np.array([3, 700]), np.array([-7, -1, 0, 5])
    stream, dc = gaussian(rng, 2000, n_rx).astype(np.complex64), gaussian(rng, 2, n_rx).astype(np.complex64)
    cuts, times = Cuts(stream, np.array([10, 500]), np.array([0.03, -0.011]), dc), np.arange(1300)
    frames = (stream[cuts.starts[:, None] + times] - dc[:, None]) * np.exp(
        -2j * np.pi * np.outer(cuts.offsets, times)
    )[..., None]
    np.testing.assert_allclose(cuts.rows(5, 1295), frames[:, 5:], atol=1e-4)
    spectra = np.fft.fft(frames[:, firsts[:, None] + np.arange(size)], axis=2, norm="ortho")[:, :, carriers]
    np.testing.assert_allclose(
        cuts.spectra(firsts, size, carriers, 1j * carriers), spectra * 1j * carriers[:, None], atol=2e-4
    )
    with pytest.raises(ValueError, match="fewer than a frame"):
        cuts.rows(0, 1501)


@given(st.integers(0, 999), st.integers(1, 7), st.integers(1, 40))
def test_a_hermitian_product_is_whole(seed, count, length):
    rows = gaussian(np.random.default_rng(seed), 3, count, length).astype(np.complex64)
    grams = products.inner_products(1e-20 * rows, 1e-20 * rows, 2e40, hermitian=True)
    np.testing.assert_allclose(grams, 2 * rows.conj() @ rows.swapaxes(1, 2), atol=1e-3)


@pytest.mark.parametrize("shape", [(1, 5, 1), (300, 61, 7), (3, 1000, 70), (9, 637, 17), (2, 1533, 40)])
def test_filtering_is_a_circular_convolution(shape):
    rng = np.random.default_rng(0)
    values, responses = gaussian(rng, *shape).astype(np.complex64), gaussian(rng, shape[0], shape[1] + 3)
    expected = np.fft.ifft(np.fft.fft(values, shape[1] + 3, 1) * responses[..., None], axis=1)
    np.testing.assert_allclose(fourier.filtered(values, responses), expected[:, :-3], atol=1e-4)


@pytest.mark.parametrize(("size", "count", "n_rx"), [(16, 16, 1), (21, 5000, 3), (64, 1500, 200)])
def test_the_matched_filter_is_the_plain_formula_at_any_level(size, count, n_rx):
    rng, hypotheses = np.random.default_rng(0), [(0.0, 0.0), (0.02, 0.0), (-0.01, 0.5)]
    matched_filter, stream = MatchedFilter(gaussian(rng, size)), gaussian(rng, count, n_rx)
    # Each position's window is without the mean of its FFT block, of 8 lengths of the sequence.
    firsts = np.arange(count - size + 1) // (7 * size) * (7 * size)
    means = np.array([stream[first : first + 8 * size].mean(0) for first in firsts])
    windows = np.lib.stride_tricks.sliding_window_view(stream, size, 0) - means[..., None]
    sequences = np.array([matched_filter.expected(*each) for each in hypotheses])
    expected = (abs(windows @ sequences.conj().T) ** 2 / (abs(windows) ** 2).sum(2)[..., None]).mean(1).T
    levels = 10 ** rng.uniform(-30, 30, n_rx)
    found = matched_filter((stream * levels).astype(np.complex64), hypotheses)
    np.testing.assert_allclose(found, expected, atol=1e-5)


@given(st.integers(0, 999))
def test_the_buffer_holds_the_stream_in_any_pieces_and_keeps_none_of_them(seed):
    rng, overlap = np.random.default_rng(seed), 10
    stream, buffer = gaussian(rng, 900, 2).astype(np.complex64), SampleBuffer(0, 2, overlap)
    for _ in range(12):
        piece = stream[buffer.end :][: rng.choice([0, 1, 15, 21, 70])].copy()
        buffer.append(piece)
        first, stop = np.sort(rng.integers(buffer.origin, buffer.end + 1, 2))
        np.testing.assert_array_equal(buffer.window(first, stop), stream[first:stop])
        starts = np.arange(buffer.origin, buffer.end - overlap + 1, 3)
        cuts = buffer.cuts(starts, np.zeros(len(starts)), np.zeros((len(starts), 2), np.complex64))
        buffer.keep_from(first)
        np.testing.assert_array_equal(cuts.rows(0, overlap), stream[starts[:, None] + np.arange(overlap)])
        piece[...] = np.nan


def received(count):
    rng = np.random.default_rng(0)
    frame = pm.OFDMFrame(pm.dft_pilots(4, power=4), 20, modulation="16qam", code_rate=0.5)
    sent, clean = nr.slots(frame, count, rng)
    results = pm.Receiver(frame, 48)(nr.echoes(clean, 48, rng, 10, 100, 0.002))
    assert [result.payloads for result in results] == sent
    return np.array([result.symbols for result in results])


def test_results_do_not_depend_on_the_threads(monkeypatch):
    outcomes = []
    for threads in "1", "5":
        monkeypatch.setenv(parallel.SWITCH, threads)
        outcomes.append(received(70))
    np.testing.assert_array_equal(*outcomes)
    monkeypatch.setenv(parallel.SWITCH, "many")
    with pytest.raises((ValueError, TypeError), match=parallel.SWITCH):
        pm.Receiver(nr.cell(), 4)


@pytest.mark.parametrize(("chosen", "expected"), [(False, 1), (True, 2)])
def test_blas_gets_one_thread_unless_the_user_has_chosen(monkeypatch, chosen, expected):
    def threads():
        return max(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")

    for name in ("OPENBLAS", "MKL", "OMP"):
        monkeypatch.delenv(f"{name}_NUM_THREADS", raising=False)
    if chosen:
        monkeypatch.setenv("OMP_NUM_THREADS", "2")
    with threadpool_limits(2, "blas"):
        with parallel.one_blas_thread():
            assert threads() == expected
        assert threads() == 2


def test_an_error_in_a_thread_reaches_the_caller(monkeypatch):
    monkeypatch.setenv(parallel.SWITCH, "3")
    with pytest.raises(ZeroDivisionError):
        parallel.each(lambda number: 1 / number, range(-20, 20))


@pytest.mark.timeout(60)
def test_work_runs_one_part_ahead_and_stops_with_its_caller(monkeypatch):
    monkeypatch.setenv(parallel.SWITCH, "2")
    begun = [threading.Event() for _ in range(5)]
    outcomes = parallel.ahead(lambda part: begun[part].set() or 1 / (3 - part), range(5), 2**30)
    assert next(outcomes) == 1 / 3
    assert begun[1].wait(30)
    outcomes.close()
    assert not begun[2].is_set()
    with pytest.raises(ZeroDivisionError):
        list(parallel.ahead(lambda part: 1 / part, [2, 1, 0], 2**30))


@pytest.mark.timeout(60)
def test_work_may_share_out_its_own_work(monkeypatch):
    monkeypatch.setenv(parallel.SWITCH, "3")
    sums = parallel.each(lambda count: sum(parallel.each(abs, range(-count, 0))), range(50))
    assert sums == [count * (count + 1) // 2 for count in range(50)]


def python(code, **variables):
    run = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


def test_the_receiver_is_the_same_without_numba_and_fftw(tmp_path):
    assert fourier.fftw()
    python(
        "import sys, runpy, numpy; sys.modules['numba'] = sys.modules['pyfftw'] = None\n"
        f"numpy.save({str(tmp_path / 'plain')!r}, runpy.run_path({__file__!r})['received'](40))",
        PYTHONPATH=os.pathsep.join(sys.path),
    )
    np.testing.assert_allclose(np.load(tmp_path / "plain.npy"), received(40), atol=5e-3)


def test_the_papers_estimators_and_the_companions_variables_never_load_numba():
    python(
        "import sys, peach_mimo as pm\nfrom gnuradio import peach\n"
        "link = pm.paper_link(16, 4); peach.wpeach_estimator(link, 2); peach.combiner(link, 1)\n"
        "pm.Combiner(link)(pm.choose_estimator(link)([[1j] * 4] * 16), [[1j]] * 16)\n"
        "pm.OFDMFrame(link.pilots, 9, modulation='qpsk', code_rate=0.5)\n"
        "pm.NRFrame([{'rnti': 1, 'mcs': 1}], 4)\n"
        "assert not {'numba', 'pyfftw'} & set(sys.modules)"
    )


def test_a_damaged_cache_is_rebuilt_and_an_unwritable_one_bypassed(tmp_path):
    run = (
        "import numpy as np\nfrom peach_mimo.kernels.samples import row_energies\n"
        "assert row_energies(np.ones((2, 3), np.float32)).tolist() == [3, 3]\n"
        "assert bool(row_energies.load().stats.cache_hits) == {}"
    )
    python(run.format(False), NUMBA_CACHE_DIR=str(tmp_path))
    for pattern in "*.nbi", "*.nbc":
        (file,) = tmp_path.rglob(pattern)
        whole = file.read_bytes()
        file.write_bytes(whole[:200] + bytes(len(whole[200:4000])) + whole[4000:])
        for is_cached in False, True:
            python(run.format(is_cached), NUMBA_CACHE_DIR=str(tmp_path))
    (index,) = tmp_path.rglob("*.nbi")
    index.unlink()
    index.mkdir()  # Not even root can write to it.
    python(run.format(False), NUMBA_CACHE_DIR=str(tmp_path))


@pytest.mark.parametrize(("version", "is_used"), [("0.13.1", False), ("0.14.0", True), ("1.0", True)])
def test_a_pyfftw_that_is_not_safe_in_threads_is_not_used(version, is_used, monkeypatch):
    monkeypatch.setattr("pyfftw.__version__", version)
    assert bool(fourier.fftw.__wrapped__()) == is_used
