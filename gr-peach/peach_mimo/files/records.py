"""The records that estimates and symbols are saved as, one a frame. docs/formats.md describes the fields."""

from typing import Any

import numpy as np

from ..frames import Array

_ESTIMATES_VERSION, _SYMBOLS_VERSION = 2, 1
_HEAD = [("version", "<i8"), ("frame", "<i8"), ("rx_seconds", "<i8"), ("rx_fraction", "<f8")]
ESTIMATE_FIELDS = {"H", *(name for name, _ in _HEAD)}  # that all versions have


def estimate_record(frequencies: Array, n_rx: int, n_tx: int) -> Array:
    """A blank record, (1,), for carriers at these `frequencies` in cycles a sample, which may be NaN."""
    is_wideband = len(frequencies) > 1
    return _record(
        _ESTIMATES_VERSION,
        H=np.zeros((len(frequencies), n_rx, n_tx) if is_wideband else (n_rx, n_tx), "<c8"),
        axes="frames,carriers,rx,tx" if is_wideband else "frames,rx,tx",
        sample_offset=np.int64(-1),
        sample_rate=np.nan,
        centre_frequency=np.nan,
        frequencies=np.full(len(frequencies), np.nan),
        normalized_frequencies=frequencies,
    )


def set_radio(records: Array, sample_rate: float, centre_frequency: float) -> None:
    """Write the radio's settings, in Hz, into records of estimates. What is not known is given as 0."""
    records["sample_rate"], records["centre_frequency"] = sample_rate or np.nan, centre_frequency or np.nan
    records["frequencies"] = records["normalized_frequencies"] * (sample_rate or np.nan)


def symbol_record(data_length: int, n_tx: int) -> Array:
    """A blank record, (1,), in which nobody has sent anything."""
    shape = data_length, n_tx
    return _record(
        _SYMBOLS_VERSION, symbols=np.zeros(shape, "<c8"), noise_variance=np.full(shape, np.inf, "<f4")
    )


def _record(version: int, **fields: Any) -> Array:
    """With the fields that all records begin with, and no time."""
    types = [(name, np.asarray(value).dtype, np.shape(value)) for name, value in fields.items()]
    return np.array([(version, 0, 0, np.nan, *fields.values())], [*_HEAD, *types])
