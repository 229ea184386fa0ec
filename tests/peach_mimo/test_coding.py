"""CRCs, scrambling, soft bits and LDPC, against the standard's definitions written out naively."""

import binascii

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import peach_mimo as pm
from peach_mimo.coding import ldpc, sequences
from peach_mimo.coding.constellations import MODULATIONS
from peach_mimo.coding.segmentation import payload_bytes
from peach_mimo.coding.soft_bits import soft_bits
from peach_mimo.coding.transport import TransportCode
from peach_mimo.kernels import min_sum
from support.naive import gaussian


@given(st.binary(min_size=1, max_size=700))
def test_crcs_are_long_division(data):
    bits = np.unpackbits(np.frombuffer(data, np.uint8))
    assert np.packbits(sequences.with_crc(bits, sequences.CRC16)[-16:]).tobytes() == binascii.crc_hqx(
        data, 0
    ).to_bytes(2, "big")
    for generator, polynomial in (sequences.CRC24A, 0x1864CFB), (sequences.CRC24B, 0x1800063):
        rest = int.from_bytes(data, "big") << 24
        while rest.bit_length() > 24:
            rest ^= polynomial << (rest.bit_length() - 25)
        assert np.packbits(sequences.with_crc(bits, generator)[-24:]).tobytes() == rest.to_bytes(3, "big")


@given(st.integers(0, 2**31 - 1), st.integers(1, 3000))
def test_the_gold_sequence(c_init, count):
    first, second = [1] + [0] * 30, [c_init >> bit & 1 for bit in range(31)]
    for n in range(1600 + count):
        first.append((first[n + 3] + first[n]) % 2)
        second.append(sum(second[n : n + 4]) % 2)
    np.testing.assert_array_equal(sequences.gold(c_init, count), np.bitwise_xor(first, second)[1600:][:count])


@pytest.mark.parametrize("modulation", MODULATIONS)
def test_soft_bits_are_the_max_log_ratios(modulation):
    rng, points = np.random.default_rng(0), pm.constellation(modulation)
    symbols, variances = gaussian(rng, 500), rng.uniform(0.01, 2, 500)
    labels = (
        np.array([list(f"{index:0{len(points).bit_length() - 1}b}") for index in range(len(points))]) == "1"
    )
    distances = abs(symbols[:, None] - points) ** 2 / variances[:, None]
    expected = [distances[:, ~bit].min(1) - distances[:, bit].min(1) for bit in labels.T]
    np.testing.assert_allclose(soft_bits(symbols, variances, modulation).T, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("base_graph", [1, 2])
@pytest.mark.parametrize("lifting", [2, 3, 20, 14, 9, 22, 13, 208, 15])
def test_code_words_meet_every_check(base_graph, lifting):
    columns, table = ldpc.INFORMATION_COLUMNS[base_graph], ldpc.edge_table(base_graph)
    bits = np.random.default_rng(lifting).integers(2, size=(2, columns * lifting), dtype=np.uint8)
    sent = (table[:, 1].max() - 1) * lifting
    coded = ldpc.LDPC(base_graph, lifting, columns * lifting, sent).encode(bits)
    words = np.hstack([bits[:, : 2 * lifting], coded]).reshape(2, -1, lifting)
    checks = np.zeros((2, table[:, 0].max() + 1, lifting), int)
    for row, column, *shifts in table:
        checks[:, row] += np.roll(words[:, column], -shifts[ldpc.LIFTING_SETS[lifting]], 1)
    np.testing.assert_array_equal(words.reshape(2, -1)[:, : bits.shape[1]], bits)
    assert not (checks % 2).any()


def through_noise(code, bits, count, snr_db, rng):
    """Past the code's lowest rate, its bits are repeated."""
    noise, coded = 10 ** (-snr_db / 10), code.encode(bits)
    places, soft = np.arange(count) % coded.shape[1], np.zeros(coded.shape, np.float32)
    received = 2.0 * coded[:, places] - 1 + rng.normal(0, noise**0.5, (len(bits), count))
    np.add.at(soft.T, places, 2 * received.T / noise)
    return soft


# Shannon's limit for BPSK is 0.19 dB at the rate 1/2, and −7.4 dB at 0.12.
@pytest.mark.parametrize(
    ("sizes", "works_db", "fails_db"), [((1, 384, 8448, 16896), 1.3, 0), ((2, 208, 2040, 17000), -5.5, -7.5)]
)
def test_the_decoder_comes_near_the_limit_and_says_when_it_fails(sizes, works_db, fails_db):
    rng, code = np.random.default_rng(0), ldpc.LDPC(*sizes)
    bits = rng.integers(2, size=(8, sizes[2]), dtype=np.uint8)
    decoded, converged = code.decode(through_noise(code, bits, sizes[3], works_db, rng))
    assert converged.all()
    np.testing.assert_array_equal(decoded, bits)
    assert not code.decode(through_noise(code, bits, sizes[3], fails_db, rng))[1].any()


@given(st.sampled_from([1, 2]), st.sampled_from([2, 7, 36, 104]), st.floats(-3, 30), st.integers(0, 99))
def test_the_decoder_equals_its_twin(base_graph, lifting, snr_db, seed):
    rng, information = np.random.default_rng(seed), ldpc.INFORMATION_COLUMNS[base_graph] * lifting - 1
    code, bits = (
        ldpc.LDPC(base_graph, lifting, information, 2 * information),
        rng.integers(2, size=(2, information)),
    )
    soft, results = through_noise(code, bits, 2 * information, snr_db, rng), []
    for function in min_sum.decode.load(), min_sum.decode.twin:

        def recorded(*arguments, function=function):
            results.append((function(*arguments), arguments[-1]))
            return results[-1][0]

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(min_sum, "decode", recorded)
            code.decode(soft)
    np.testing.assert_equal(*results)


@given(st.sampled_from(MODULATIONS), st.integers(60, 9000), st.floats(0.05, 0.6), st.integers(1, 4))
def test_any_transport_block_comes_back(modulation, length, rate, layers):
    rng, bits = np.random.default_rng(length), len(pm.constellation(modulation)).bit_length() - 1
    code = TransportCode(
        payload_bytes(length * layers * bits * rate, rate), rate, modulation, length, layers, 99
    )
    variances = np.full((length, layers), 1e-3, np.float32)
    for payload in rng.bytes(code.size), bytes(code.size):
        symbols = code.encode(payload)
        assert code.decode(code.recover(code.soft_bits(symbols, variances))) == payload
    for junk in 0 * symbols, gaussian(rng, length, layers), np.nan * symbols:
        assert code.decode(code.recover(code.soft_bits(junk, variances))) is None
    assert code.decode(code.recover(code.soft_bits(symbols, np.inf * variances))) is None
