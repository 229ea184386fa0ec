"""`GridEstimator` with new PRBs and ports for each user in every slot, as a base station gives them."""

import tracemalloc
from collections.abc import Iterator

import numpy as np

import peach_mimo as pm
from peach_mimo.frames import Array
from peach_mimo.metrics import decibels
from peach_mimo.scenarios.slots import CHANNEL_RATE, response
from peach_mimo.simulation.signals import white_noise

from .measure import Figure, timed

_PRBS, _SLOTS, _SCORED_FROM = 51, 24, 16
_SNRS_DB = (-10, 0)
_DMRS_SYMBOLS = [2, 11]
_PORTS = 4  # of DM-RS type 1 with single symbols
_LONG_RUN = 200  # slots
_WIDEST = 273  # PRBs


def _pilots(rng: np.random.Generator, prbs: int, n_tx: int, all_send: bool = False) -> tuple[Array, Array]:
    """One slot's DM-RS, (14, carriers, n_tx), and each user's carriers, (carriers, n_tx).

    The band is cut at random PRBs, and each part goes to two to four random users.
    """
    groups = rng.permutation(n_tx).reshape(-1, _PORTS)
    cuts = np.linspace(0, prbs, len(groups) + 1) + rng.uniform(-0.35, 0.35, len(groups) + 1) * prbs / len(
        groups
    )
    edges = 12 * np.r_[0, cuts[1:-1].round().astype(int), prbs]
    pilots, granted = np.zeros((14, 12 * prbs, n_tx), np.complex64), np.zeros((12 * prbs, n_tx), bool)
    sequence = (1 + 1j) * 1j ** rng.integers(4, size=(len(_DMRS_SYMBOLS), 6 * prbs))
    for first, stop, users in zip(edges, edges[1:], groups, strict=False):
        for port, user in enumerate(users[: _PORTS if all_send else rng.integers(2, _PORTS + 1)]):
            k = np.arange(first // 2, stop // 2)
            pilots[np.c_[_DMRS_SYMBOLS], 2 * k + port // 2, user] = sequence[:, k] * (-1) ** (k * (port % 2))
            granted[first:stop, user] = True
    return pilots, granted


def _slots(
    cell: pm.CellChannel, prbs: int, snr_db: float, count: int, all_send: bool = False
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Each one's received grid, pilots, true channel and grants."""
    rng = np.random.default_rng(0)
    for number in range(count):
        pilots, granted = _pilots(rng, prbs, cell.n_tx, all_send)
        channel = response(cell, number, 12 * prbs)
        noise = white_noise(rng, 14 * 12 * prbs, cell.n_rx, 10 ** (-snr_db / 10))
        yield (
            (channel @ pilots[..., None])[..., 0] + noise.reshape(14, -1, cell.n_rx),
            pilots,
            channel,
            granted,
        )


def changing(name: str, cell: pm.CellChannel, unit: float) -> list[Figure]:
    """The mean time after the first slot, in that `unit`, and each user's error on its own PRBs."""
    case, figures = f"{name}, GridEstimator with new grants in each slot", []
    for snr_db in _SNRS_DB:
        estimator, times, sums = pm.GridEstimator(cell.n_rx, cell.n_tx), [], np.zeros((3, cell.n_tx))
        for number, (received, pilots, channel, granted) in enumerate(_slots(cell, _PRBS, snr_db, _SLOTS)):
            estimate, seconds = timed(estimator, received, pilots)
            times.append(seconds)
            if number >= _SCORED_FROM:
                powers = np.abs(estimate.H - channel) ** 2, estimate.error_variance, np.abs(channel) ** 2
                sums += [(each.mean((0, 2)) * granted).sum(0) for each in powers]
        measured, stated = decibels(sums[:2] / sums[2])
        accuracy = f"NMSE {measured.mean():.1f} dB, worst user {measured.max():.1f}"
        figures += [
            Figure(
                case,
                f"{snr_db} dB: mean",
                float(np.mean(times[1:])) / unit,
                "cgemm",
                at_most=0.3,
                accuracy=accuracy,
            ),
            Figure(
                case,
                f"{snr_db} dB: stated error, worst user, off by",
                np.abs(stated - measured).max(),
                "dB",
                at_most=3,
            ),
        ]
    return figures


def memory() -> list[Figure]:
    """What the estimator's arrays take, in a long run and on the widest carrier."""
    early, late = _traced(pm.CellChannel(4, _PORTS * 2, CHANNEL_RATE), 8, _LONG_RUN)[0].reshape(2, -1).max(1)
    widest = _traced(pm.CellChannel(64, 16, CHANNEL_RATE), _WIDEST, 4)[1]
    return [
        Figure(
            "memory", f"second half of {_LONG_RUN} slots over the first", late / early, "times", at_most=1.2
        ),
        Figure("memory", f"peak at 64 x 16 on {_WIDEST} PRBs, with H", widest / 1e6, "MB", at_most=1000),
    ]


def _traced(cell: pm.CellChannel, prbs: int, count: int) -> tuple[Array, int]:
    """The bytes held after each slot, and the most that the estimator added to its inputs in any."""
    estimator, held, peak = pm.GridEstimator(cell.n_rx, cell.n_tx), np.zeros(count), 0
    tracemalloc.start()
    for number, (received, pilots, channel, _) in enumerate(_slots(cell, prbs, 10, count, all_send=True)):
        tracemalloc.reset_peak()
        estimator(received, pilots).H  # noqa: B018
        held[number], highest = tracemalloc.get_traced_memory()
        peak = max(peak, highest - channel.nbytes)
    tracemalloc.stop()
    return held, peak
