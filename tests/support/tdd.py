"""A TDD cell as a scheduler runs it: users who come and go, new grants in each slot, and retransmissions."""

from dataclasses import dataclass, field

import numpy as np

import peach_mimo as pm
from support.naive import gaussian

VERSIONS = 0, 2, 3, 1
UPLINK = 7, 8, 9  # of ten slots


@dataclass
class Phone:
    rnti: int
    taps: np.ndarray  # (delays, n_rx)
    offset: float  # in cycles a sample
    processes: dict = field(default_factory=dict)  # by number: the payload, its size keys, and how often sent


class Cell:
    """`slot()` gives the next slot's grants, payloads and samples. A block is repeated until `acknowledged`.

    Phones have their own delay, carrier offset and echoes, and miss a grant now and then. The array also
    hears its own downlink, which is OFDM of the same numerology at another timing.
    """

    def __init__(self, n_rx=4, prbs=24, snr_db=12, seed=0, first=0, downlink=3.0, missed=0.03, **carrier):
        self.carrier, self.rng = pm.NRFrame([], prbs, **carrier), np.random.default_rng(seed)
        self.n_rx, self.noise, self.downlink, self.missed = n_rx, 10 ** (-snr_db / 20), downlink, missed
        self.number, self.position, self.next_rnti = first, 0, 0x4601
        self.phones, self.tail = [self.new_phone() for _ in range(5)], np.zeros((64, n_rx), np.complex64)

    def new_phone(self):
        rng, prefix, self.next_rnti = self.rng, self.carrier.fft_size * 9 // 128, self.next_rnti + 1
        taps = np.zeros((prefix // 2, self.n_rx), np.complex64)
        taps[rng.integers(prefix // 4) + np.array([0, 1, 3])] = gaussian(rng, 3, self.n_rx) * [
            [0.8],
            [0.5],
            [0.3],
        ]
        return Phone(self.next_rnti, taps, rng.uniform(-0.005, 0.005) / self.carrier.fft_size)

    def acknowledged(self, grants, payloads):
        for grant, payload in zip(grants, payloads, strict=True):
            for phone in self.phones:
                if phone.rnti == grant["rnti"] and payload is not None:
                    phone.processes.pop(grant["harq_id"], None)

    def grant(self, phone, first_prb, prbs):
        rng, process = self.rng, int(self.rng.integers(4))
        grant = {"rnti": phone.rnti, "first_prb": first_prb, "prbs": prbs, "harq_id": process}
        grant |= {"scrambling_id": 1, "dmrs": {"symbols": [2, 7, 11]}}
        if prbs in (3, 4, 5, 6, 8) and rng.random() < 0.2:
            grant["transform_precoding"] = True
        if prbs > 3 and rng.random() < 0.2:
            grant["uci"] = {"ack_bits": int(rng.integers(1, 4)), "csi1_bits": 4, "alpha": 0.5}
        if (earlier := phone.processes.get(process)) and earlier[2] < len(VERSIONS):
            payload, size, count = earlier
            phone.processes[process] = payload, size, count + 1
            return grant | size | {"rv": VERSIONS[count], "new_data": False}, payload
        grant["mcs"] = int(rng.integers(27))
        user = pm.NRFrame([grant], self.carrier.prbs)._allocations[0]
        payload = rng.bytes(user.code.size)
        size = {"modulation": user.modulation, "payload_bytes": len(payload), "code_rate": user.code_rate}
        phone.processes[process] = payload, size, 1
        return grant, payload

    def slot(self):
        rng, carrier, number = self.rng, self.carrier, self.number
        length = carrier._numerology.length(number)
        heard, grants, payloads = np.zeros((length + 64, self.n_rx), np.complex64), [], []
        if rng.random() < 0.02:
            self.phones[rng.integers(len(self.phones))] = self.new_phone()
        if number % 10 in UPLINK:
            phones = [self.phones[each] for each in rng.permutation(len(self.phones))[: rng.integers(1, 4)]]
            edges = np.sort(rng.choice(carrier.prbs + 1, len(phones) + 1, replace=False)).tolist()
            for phone, first, stop in zip(phones, edges, edges[1:], strict=False):
                grant, payload = self.grant(phone, first, stop - first)
                frame, is_sent = carrier._with_users([grant]), rng.random() >= self.missed
                grants, payloads = [*grants, grant], [*payloads, payload]
                sent = frame.modulate(frame.encode([payload])[None], number - carrier.slot)[0] * is_sent
                sent = sent * np.exp(2j * np.pi * phone.offset * (self.position + np.arange(length)))[:, None]
                phone.taps = 0.995 * phone.taps + 0.1 * gaussian(rng, *phone.taps.shape) * abs(phone.taps)
                for delay in np.flatnonzero(phone.taps.any(1)):
                    heard[delay : delay + length] += sent * phone.taps[delay]
        elif self.downlink and number % 10 < 6:
            data = carrier._numerology.modulate(gaussian(rng, 14, carrier.carriers, 1), number)
            heard[:length] = self.downlink * np.roll(data, 50, 0) * np.exp(1j * np.arange(self.n_rx))
        heard[:64] += self.tail
        self.number, self.position, self.tail = number + 1, self.position + length, heard[length:]
        return grants, payloads, (heard[:length] + self.noise * gaussian(rng, length, self.n_rx)).astype("F")
