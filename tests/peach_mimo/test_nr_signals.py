"""UCI's places, the low-PAPR sequences and SRS, against another transmitter and the standard's formulas."""

import json
import math
from dataclasses import astuple
from fractions import Fraction

import numpy as np
import pytest

import support
from peach_mimo.coding.sequences import gold
from peach_mimo.coding.uci import UCI, multiplex
from peach_mimo.waveforms.nr.low_papr import HOPPINGS, base_sequence, dmrs_sequence, srs_sequence
from peach_mimo.waveforms.nr.srs import bandwidth_table, sounding, srs_pilots


def vectors(wanted):
    """The name, the settings and the grid of each vector whose name contains `wanted`."""
    settings = json.loads(support.shared("../cases/nr/grants.json").read_text())
    with np.load(support.shared("../cases/nr/grants.npz")) as grids:
        found = [(name, case, grids[name]) for name, case in settings.items() if wanted in name]
    assert found
    return found


def data_elements(prbs, symbols, dmrs_symbols, beside_dmrs=0):
    elements = np.zeros(14, int)
    elements[list(symbols)] = 12 * prbs
    elements[list(dmrs_symbols)] = beside_dmrs * prbs
    return elements


def vector_places(case):
    """The places of a vector's streams, and the coded bits in one resource element."""
    grant, derived = case["grant"], case["derived"]
    dmrs, first = grant["dmrs"], grant["first_symbol"]
    beside_dmrs = 12 - 6 * dmrs["cdm_groups_without_data"]
    elements = data_elements(
        grant["prbs"], range(first, first + grant["symbols"]), dmrs["symbols"], beside_dmrs
    )
    information = derived["code_blocks"] * derived["lifting"] * {1: 22, 2: 10}[derived["base_graph"]]
    layers, bits = len(dmrs["ports"]), derived["qm"]
    places = multiplex(UCI(**grant["uci"]), elements, tuple(dmrs["symbols"]), information)
    return places, layers * bits


def test_uci_streams_have_the_sizes_of_the_vectors():
    for name, case, _ in vectors("uci_"):
        places, width = vector_places(case)
        expected = [case["derived"][key] for key in ("g_ulsch", "g_ack", "g_csi1", "g_csi2")]
        assert [width * len(stream) for stream in astuple(places)] == expected, name


def test_a_short_ack_lies_where_the_vector_has_the_corners_of_its_constellation():
    """The placeholder bits of a short ACK put its symbols on the corners (TS 38.211, 6.3.1.1)."""
    for name, corner in ("uci_ack2_256qam", 15 / 170**0.5), ("uci_ack1_csi11_cdm1", 7 / 42**0.5):
        [(_, case, grid)] = vectors(name)
        sent = grid[..., 0].copy()
        sent[case["grant"]["dmrs"]["symbols"], ::2] = 0
        ack = sent[sent != 0][vector_places(case)[0].ack]
        np.testing.assert_allclose(abs(ack), corner * 2**0.5, atol=1e-5)


def naive_uci_bits(uci, elements, dmrs_symbols, width, information):
    """G of TS 38.212, 6.3.2.4, for the reserved elements, the ACK and both parts of the CSI."""
    alpha, beta = Fraction(str(uci.alpha)), [Fraction(str(value)) for value in uci.beta]
    m_uci = [0 if symbol in dmrs_symbols else int(elements[symbol]) for symbol in range(14)]

    def asked(payload, beta):
        crc = 0 if payload <= 11 else 6 if payload <= 19 else 11
        return math.ceil((payload + crc) * beta * sum(m_uci) / information)

    ack_limit, limit = math.ceil(alpha * sum(m_uci[dmrs_symbols[0] :])), math.ceil(alpha * sum(m_uci))
    short = uci.ack_bits <= 2
    reserved = min(asked(2, beta[0]), ack_limit) if short else 0
    ack = min(asked(uci.ack_bits, beta[0]), ack_limit)
    csi1 = min(asked(uci.csi1_bits, beta[1]), limit - (reserved if short else ack))
    csi2 = min(asked(uci.csi2_bits, beta[2]), limit - (0 if short else ack) - csi1)
    return [width * count for count in (reserved, ack, csi1, csi2)]


def naive_places(uci, elements, dmrs_symbols, width, information):
    """The steps of TS 38.212, 6.2.7, which count in bits: the (symbol, carrier) of each stream's elements."""
    g_reserved, g_ack, g_csi1, g_csi2 = naive_uci_bits(uci, elements, dmrs_symbols, width, information)
    for_data = [list(range(count)) for count in elements]
    for_uci = [[] if symbol in dmrs_symbols else list(for_data[symbol]) for symbol in range(14)]
    after_dmrs = next((s for s in range(dmrs_symbols[0], 14) if s not in dmrs_symbols), 14)

    def place(total, symbol, candidates):
        chosen, count = [], 0
        while count < total:
            if available := len(candidates[symbol]):
                if total - count >= available * width:
                    step, number = 1, available
                else:
                    step, number = available * width // (total - count), math.ceil((total - count) / width)
                for j in range(number):
                    chosen.append((symbol, candidates[symbol][j * step]))
                    count += width
            symbol += 1
        return chosen

    def remove(chosen):
        for symbol, carrier in chosen:
            for_data[symbol].remove(carrier)
            for_uci[symbol].remove(carrier)
        return chosen

    reserved = place(g_reserved, after_dmrs, for_uci)
    if uci.ack_bits > 2:
        ack = remove(place(g_ack, after_dmrs, for_uci))
    csi1 = remove(place(g_csi1, 0, [[k for k in for_uci[s] if (s, k) not in reserved] for s in range(14)]))
    csi2 = remove(place(g_csi2, 0, for_uci))
    data = [(symbol, carrier) for symbol in range(14) for carrier in for_data[symbol]]
    if uci.ack_bits <= 2:
        ack = place(g_ack, after_dmrs, [[k for s, k in reserved if s == symbol] for symbol in range(14)])
    return data, ack, csi1, csi2


def test_uci_places_follow_the_steps_of_the_standard():
    rng, refused = np.random.default_rng(1), 0
    layouts = [
        (range(14), (2, 7, 11)),
        (range(13), (2, 3, 10, 11)),
        (range(3, 12), (3, 9)),
        (range(4), (3,)),
        (range(5), (3,)),
    ]
    for _ in range(400):
        symbols, dmrs_symbols = layouts[rng.integers(len(layouts))]
        elements = data_elements(rng.integers(1, 5), symbols, dmrs_symbols, rng.choice([0, 4, 6, 8]))
        sizes = [
            int(rng.choice(options)) for options in ([0, 1, 2, 3, 11, 12], [0, 4, 19, 20], [0, 0, 9, 400])
        ]
        beta = tuple(rng.choice([1.0, 2.5, 6.25, 20.0], 3).tolist())
        uci = UCI(*sizes, float(rng.choice([0.5, 0.65, 0.8, 1])), beta)
        layers, bits = int(rng.integers(1, 5)), int(rng.choice([1, 2, 4, 6, 8]))
        information = int(rng.integers(40, 1500))
        data, *control = naive_places(uci, elements, dmrs_symbols, layers * bits, information)
        left_out = any(size and not stream for size, stream in zip(sizes, control, strict=True))
        if left_out or set(data) <= set(control[0]):
            refused += 1
            with pytest.raises(ValueError, match="no room"):
                multiplex(uci, elements, dmrs_symbols, information)
            continue
        places = multiplex(uci, elements, dmrs_symbols, information)
        starts = elements.cumsum() - elements
        for stream, expected in zip(astuple(places), (data, *control), strict=True):
            assert stream.tolist() == [starts[symbol] + carrier for symbol, carrier in expected]
    assert 20 < refused < 200


def test_rounding_errors_add_no_uci_element():
    uci = UCI(0, 1000, 0, float(np.float32(0.8)), (1.0, 20.0, 1.0))  # α is a little above 0.8.
    places = multiplex(uci, data_elements(5, range(6), (5,)), (5,), 100)
    assert len(places.csi1) == 240


def test_transform_precoded_dmrs_matches_the_vectors():
    for name, case, grid in vectors("tp_"):
        grant, dmrs = case["grant"], case["grant"]["dmrs"]
        sent = grid[:, 12 * grant["first_prb"] :: 2, 0][:, : 6 * grant["prbs"]] / 2**0.5
        for symbol in dmrs["symbols"]:
            hopping = dmrs.get("hopping", "neither")
            ours = dmrs_sequence(dmrs["scrambling_id"], hopping, 6 * grant["prbs"], case["slot"], symbol)
            assert ours.dtype == np.complex64
            np.testing.assert_allclose(ours, sent[symbol], atol=1e-4, err_msg=name)


@pytest.mark.parametrize(("length", "prime"), [(36, 31), (66, 61), (72, 71), (1632, 1627)])
@pytest.mark.parametrize("hopping", HOPPINGS)
def test_hopping_and_long_sequences_follow_the_formulas(hopping, length, prime):
    def naive(identity, group_c_init, time):
        u, v = identity % 30, 0
        if hopping == "group":
            c = gold(group_c_init, 8 * time + 8)
            u = (sum(2**m * int(c[8 * time + m]) for m in range(8)) % 30 + identity) % 30
        if hopping == "sequence" and length >= 72:
            v = int(gold(identity, time + 1)[time])
        q_bar, m = prime * (u + 1) / 31, np.arange(length) % prime
        q = math.floor(q_bar + 0.5) + v * (-1) ** math.floor(2 * q_bar)
        return np.exp(-1j * np.pi * q * m * (m + 1) / prime)

    for identity, slot, symbol in np.random.default_rng(2).integers([1008, 40, 14], size=(20, 3)).tolist():
        time, arguments = 14 * slot + symbol, (identity, hopping, length, slot, symbol)
        np.testing.assert_allclose(
            dmrs_sequence(*arguments), naive(identity, identity // 30, time), atol=1e-5
        )
        np.testing.assert_allclose(srs_sequence(*arguments), naive(identity, identity, time), atol=1e-5)


@pytest.mark.parametrize(("length", "most_db"), [(6, 3.9), (12, 2.9), (18, 3.0), (24, 2.9)])
def test_tabulated_sequences_are_distinct_qpsk_with_low_peaks(length, most_db):
    sequences = np.array([base_sequence(group, 0, length) for group in range(30)])
    np.testing.assert_allclose(sequences**4, -1, atol=1e-5)
    assert abs(np.triu(sequences @ sequences.conj().T, 1)).max() < 0.95 * length
    power = abs(np.fft.ifft(sequences, 1024)) ** 2
    assert 10 * np.log10(power.max(1) / power.mean(1)).max() < most_db


def test_a_length_without_a_sequence_is_refused():
    with pytest.raises(ValueError, match="not 32"):
        base_sequence(0, 0, 32)


def test_srs_matches_the_vectors():
    for name, case, grid in vectors("srs_"):
        pilots = srs_pilots(case["srs"], case["prbs"], case["slot"], case["spacing_khz"])
        assert pilots.dtype == np.complex64
        np.testing.assert_allclose(pilots, grid, atol=1e-4, err_msg=name)


def test_each_srs_bandwidth_divides_the_one_before():
    widths, parts = bandwidth_table().T  # (b, C_SRS)
    np.testing.assert_array_equal(widths[1:] * parts[1:], widths[:-1])
    assert (np.diff(widths[0]) >= 0).all()
    assert (parts[0] == 1).all()
    assert (widths[3] % 4 == 0).all()
    assert len(np.unique(widths, axis=1).T) == 64


@pytest.mark.parametrize(("c_srs", "b_srs"), [(9, 0), (13, 1), (36, 3), (63, 2)])
def test_an_srs_lies_in_the_part_of_the_band_that_holds_its_position(c_srs, b_srs):
    widest = sounding({"c_srs": c_srs}).prbs
    for position in range(68):
        srs = sounding(
            {"c_srs": c_srs, "b_srs": b_srs, "b_hop": 3, "freq_position": position, "freq_shift": 3}
        )
        assert srs.first_crb == 3 + 4 * position % widest // srs.prbs * srs.prbs


@pytest.mark.parametrize(("comb", "cyclic_shift", "combs"), [(2, 3, 1), (2, 4, 2), (4, 5, 1), (4, 6, 2)])
def test_srs_ports_are_orthogonal_and_share_the_power(comb, cyclic_shift, combs):
    covers = sounding({"c_srs": 1, "ports": 4, "comb": comb, "cyclic_shift": cyclic_shift}).covers()
    np.testing.assert_allclose(covers.conj().T @ covers, np.eye(4) * 96 / comb / 4, atol=1e-5)
    assert covers.any(1).sum() == combs * 96 // comb


def test_srs_pilots_count_from_point_a_and_repeat_with_the_radio_frame():
    srs = {"c_srs": 5, "freq_shift": 7, "symbols": 2, "hopping": "group", "sequence_id": 41}
    pilots = srs_pilots(srs, 30, 3)
    np.testing.assert_array_equal(srs_pilots(srs, 20, 3, first_crb=7), pilots[:, 12 * 7 : 12 * 27])
    np.testing.assert_array_equal(srs_pilots(srs, 30, 43), pilots)
    np.testing.assert_array_equal(srs_pilots(srs, 30, 13, spacing_khz=15), pilots)
    assert not np.allclose(srs_pilots(srs, 30, 13), pilots)


@pytest.mark.parametrize(
    ("srs", "message"),
    [
        ({}, '"srs.c_srs" is missing'),
        ([3], "must be a dictionary"),
        ({"c_srs": 64}, "srs.c_srs must be"),
        ({"c_srs": 0, "ports": 3}, "srs.ports must be one of 1, 2, 4"),
        ({"c_srs": 0, "ports": [0, 1]}, "srs.ports must be one of"),
        ({"c_srs": 0, "comb": 8}, "srs.comb must be one of 2, 4"),
        ({"c_srs": 0, "comb_offset": 2}, "srs.comb_offset must be"),
        ({"c_srs": 0, "cyclic_shift": 8}, "srs.cyclic_shift must be"),
        ({"c_srs": 0, "symbols": 4, "start_position": 2}, "passes the end of the slot"),
        ({"c_srs": 3, "b_srs": 1, "b_hop": 0}, "frequency hopping"),
        ({"c_srs": 0, "hopping": "both"}, "srs.hopping must be"),
        ({"c_srs": 0, "cyclic_shifts": 1}, 'Did you mean "cyclic_shift"'),
    ],
)
def test_a_wrong_srs_is_refused(srs, message):
    with pytest.raises(ValueError, match=message):
        sounding(srs)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prbs": 9}, "blocks 2 to 9, but the grid has only 0 to 8"),
        ({"first_crb": 3}, "blocks 2 to 9, but the grid has only 3 to 26"),
        ({"prbs": 0}, "prbs must be"),
        ({"slot": -1}, "slot must be"),
        ({"spacing_khz": 20}, "spacing_khz must be"),
    ],
)
def test_srs_pilots_refuses_a_wrong_grid(change, message):
    with pytest.raises(ValueError, match=message):
        srs_pilots({"c_srs": 1, "freq_shift": 2}, **{"prbs": 24, "slot": 0, **change})
