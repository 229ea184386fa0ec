"""Why frames were not found, or did not decode.

A cause that can be undone is tested: it is undone, and named only if frames then decode. The others are
named from what the samples and the receiver's results show.
"""

import copy
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import TypeVar

import numpy as np

from ...coding.constellations import MODULATIONS, constellation
from ...detection.decisions import FITS, RELIABLE, misfit
from ...frames import Array
from ...metrics import decibels
from ...sync.preamble import offset_reach
from ...waveforms.frame import Frame, TrainedFrame
from ...waveforms.ofdm import OFDMFrame
from ...waveforms.stock import StockFrame
from ..receiver import Receiver
from ..result import Result, is_decoded
from . import TRIAL_ANTENNAS, TRIAL_FRAMES, Finding, contamination
from .measures import clipped_share, likely_antenna_counts, looks_like_noise, ofdm_size

AnyFrame = TypeVar("AnyFrame", bound=Frame)

# These bound the time that a diagnosis takes.
_TRIAL_COUNTS = 3  # other numbers of antennas that are tried
_MOST_SHIFTS = 32  # carrier offsets that are tried beyond the receiver's range,
_SHIFTED_VALUES = 2**22  # and samples over all of those
_MEASURED_SAMPLES = 2**15  # enough for 11 symbols of an FFT size of 2048

_CLIPPED = 0.02  # Clipping fewer values leaves the distortion below −25 dB.
# Over the SNR that a constellation needs: the channel estimate's error always takes 4 dB, and may take 10 dB.
_LEAST_MARGIN, _SAFE_MARGIN = 2.5, 10
_MOST_TRIAL_USERS = 64  # Each trial builds a receiver, whose work grows with the cube of the users.
_COARSE = 16  # points. A mixture of users may loosely fit a finer constellation by chance.


def diagnose(
    samples: Array, frame: TrainedFrame, failed: Sequence[Result] = (), start: int = 0
) -> list[Finding]:
    """The likely causes, of which there is at least one.

    samples  (count, n_rx): a piece of the stream, with the signal in its middle
    frame    what should be on the air
    failed   some of the frames that were found but did not decode
    start    the piece's place in the stream
    """
    finite = np.isfinite(samples)
    spoiled = sum(not np.isfinite(result.symbols).all() for result in failed)
    mostly_spoiled = 2 * spoiled > len(failed) if failed else 2 * finite.all(1).sum() < len(samples)
    if mostly_spoiled:
        share = float(1 - finite.mean())
        return [Finding("not_finite", f"{100 * share:.3g}% of the values examined are NaN or Inf", share)]
    samples = np.where(finite, samples, 0)
    if not samples.any():
        return [Finding("no_signal", "the samples are all zero")]
    if frame.n_tx > max(_MOST_TRIAL_USERS, samples.shape[1]):
        evidence = f"{samples.shape[1]} antennas cannot separate the frame's {frame.n_tx} users"
        return [Finding("too_few_antennas", evidence, frame.n_tx)]
    # Where nothing was found, a wrong modulation must not hide the first fault.
    if finding := next(_undone(samples, frame if failed else with_modulation(frame, None), start), None):
        return [finding]
    if len(samples) < frame.length:
        return [Finding("too_short", f"there are {len(samples)} samples, and a frame has {frame.length}")]
    measured = _middle(samples, max(_MEASURED_SAMPLES, frame.length))[:, :TRIAL_ANTENNAS]
    findings = []
    if (share := clipped_share(measured)) > _CLIPPED:
        findings.append(Finding("clipping", f"{share:.0%} of the I and Q values are at full scale", share))
    finding = _why_not_decoded(samples, frame, failed) if failed else _why_not_found(measured, frame)
    # Clipping is enough to explain what has no evidence of its own.
    explained = findings and finding.cause in ("pilots", "contamination", "low_snr", "unknown_signal")
    return findings if explained else [*findings, finding]


def with_modulation(frame: AnyFrame, modulation: str | None) -> AnyFrame:
    changed = copy.copy(frame)
    changed.modulation = modulation
    return changed


def fitting_modulation(results: Sequence[Result]) -> str | None:
    """The constellation that the symbols of the users who are present fit best, if they fit any."""
    columns = [result.symbols[:, result.present].ravel() for result in results]
    symbols = np.concatenate([np.zeros(0, np.complex64), *columns])
    symbols = symbols[np.isfinite(symbols), None]
    figures = {each: misfit(symbols, each)[0] for each in MODULATIONS if len(symbols)}
    limits = {each: FITS if len(constellation(each)) <= _COARSE else RELIABLE for each in figures}
    fitting = [each for each in figures if figures[each] < limits[each]]
    return min(fitting, key=figures.__getitem__, default=None)


def _middle(samples: Array, count: int) -> Array:
    first = max(len(samples) - count, 0) // 2
    return samples[first : first + count]


def _trial_piece(samples: Array, frame: TrainedFrame) -> Array:
    count = TRIAL_FRAMES * (frame.length + min(frame.silence, frame.length))
    if isinstance(frame, StockFrame):  # Its length leaves out the payload.
        count = _MEASURED_SAMPLES
    return _middle(samples, count)[:, : max(TRIAL_ANTENNAS, 2 * frame.n_tx)]


def _decoded(samples: Array, frame: TrainedFrame) -> list[Result]:
    """The frames that decode in a part of the samples, if most of those found do."""
    piece = _trial_piece(samples, frame)
    results = Receiver(frame, piece.shape[1])(piece) if len(piece) >= frame.length else []
    good = [result for result in results if is_decoded(result)]
    return good if 2 * len(good) > len(results) else []


def _undone(samples: Array, frame: TrainedFrame, start: int) -> Iterator[Finding]:
    """The faults that frames decode without."""
    # Swapping I and Q gives j times the conjugate, and the channel takes up the j.
    if _decoded(samples.conj(), frame):
        yield Finding("iq_swapped", "frames decode once the samples are conjugated")

    values, n_rx = samples.ravel(), samples.shape[1]
    counts = [*likely_antenna_counts(values)[:_TRIAL_COUNTS], 1]
    # Only counts likelier than the given one: half of the right count passes for twice the sample rate.
    for count in takewhile(lambda each: each != n_rx, counts):
        aligned = values[-start * n_rx % count :]
        rows = aligned[: len(aligned) - len(aligned) % count].reshape(-1, count)
        if _decoded(rows, frame):
            evidence = f"frames decode once the samples are read as {count} antennas, not {n_rx}"
            yield Finding("antennas", evidence, count)

    piece = _trial_piece(samples, frame)
    reach = offset_reach(frame)
    steps = np.arange(2 * reach, 0.5 + reach, 2 * reach)
    affordable = min(_MOST_SHIFTS, max(_SHIFTED_VALUES // piece.size, 2))
    for shift in np.outer(steps, [1, -1]).ravel()[:affordable]:
        if results := _decoded(piece * np.exp(-2j * np.pi * shift * np.arange(len(piece)))[:, None], frame):
            offset = float((shift + np.nanmean([each.frequency_offset for each in results]) + 0.5) % 1 - 0.5)
            if abs(offset) > reach:
                evidence = (
                    f"frames decode once a carrier offset of {offset:+.4g} cycles a sample is taken out; "
                    f"the receiver searches ±{reach:.3g}"
                )
                yield Finding("frequency_offset", evidence, offset)


def _why_not_found(samples: Array, frame: TrainedFrame) -> Finding:
    size, expected = ofdm_size(samples), frame.fft_size if isinstance(frame, OFDMFrame) else None
    if size and size != expected:
        stated = f"has {expected}" if expected else "is single-carrier"
        return Finding(
            "fft_size", f"cyclic prefixes show an FFT size of {size}, but the frame {stated}", size
        )
    if size:
        return Finding("unknown_signal", "there is OFDM of the frame's FFT size, but no whole frame of ours")
    if looks_like_noise(samples):
        return Finding("no_signal", "nothing stands out from noise, over time or across the antennas")
    return Finding("unknown_signal", "there is more than noise, but no whole frame of ours")


def _why_not_decoded(samples: Array, frame: TrainedFrame, failed: Sequence[Result]) -> Finding:
    if isinstance(frame, StockFrame):
        sinr_db = float(np.median([result.sinr_db[0] for result in failed]))
        evidence = f"headers decode at an SINR of {sinr_db:.0f} dB, but the uncoded payloads fail their CRC"
        return Finding("low_snr", evidence, sinr_db)
    if frame.modulation:
        fitting = fitting_modulation(_decoded(samples, with_modulation(frame, None)))
        if fitting not in (None, frame.modulation):
            return Finding("modulation", f"the symbols fit {fitting}, not {frame.modulation}", fitting)
    n_rx, n_tx = samples.shape[1], max(int(result.present.sum()) for result in failed)
    if n_tx > n_rx and frame.symbols:  # Pilots alone need no antennas to separate them.
        return Finding("too_few_antennas", f"{n_rx} antennas cannot separate {n_tx} users", n_tx)
    if finding := contamination(failed, "contamination"):
        return finding
    # Separating the users costs n_tx − 1 of the antennas.
    snr = float(np.nanmedian([_weakest_snr(result, samples) for result in failed]))
    snr *= (n_rx - max(n_tx, 1) + 1) / n_rx if frame.symbols else 1
    snr_db = float(decibels(snr))
    needed = len(constellation(frame.modulation)) / FITS if frame.modulation else 1
    evidence = f"the weakest user has an SNR of about {snr_db:.0f} dB over all antennas"
    sent = frame.modulation or "any symbols"
    if not snr > _LEAST_MARGIN * needed:
        return Finding("low_snr", f"{evidence}, too little for {sent}", snr_db)
    sinr_db = np.median([result.sinr_db[result.present].min(initial=np.inf) for result in failed])
    if snr < _SAFE_MARGIN * needed and sinr_db < decibels(_LEAST_MARGIN * needed):
        return Finding("low_snr", f"{evidence}, marginal for {sent}; wrong pilots are not ruled out", snr_db)
    seen = "the symbols are not what the frame describes" if n_tx else "no user's pilots are there"
    return Finding("pilots", f"frames are found at an SNR of about {snr_db:.0f} dB, but {seen}")


def _weakest_snr(result: Result, samples: Array) -> float:
    """Σ |h|² / noise over the antennas, for the weakest user that failed, or else for all that was received.

    The result's own SINR will not do: wrong pilots lower it too.
    """
    tiny = np.finfo(np.float32).tiny
    noise = np.maximum(result.noise.astype(float), tiny)
    if not (users := result.present & ~result.decoded).any():
        return float(np.sum(samples.astype(complex).var(0) / noise - (result.noise > 0)))
    snrs = np.sum(np.abs(result._first_channel()[..., users]) ** 2 / noise[:, None], 1)  # (carriers, users)
    return float(1 / np.mean(1 / np.maximum(snrs, tiny), 0).max())  # Faded carriers make most of the error.
