"""GNU Radio blocks for massive-MIMO channel estimation. The names in `__all__` are the public interface."""

from . import variable
from .channels import channel_replay, kronecker_channel
from .combiner import combiner
from .demodulator import frame_demodulator, phase_tracker, subcarrier_smoother
from .estimators import (
    angular_estimator,
    channel_estimator,
    diagonalized_estimator,
    mmse_estimator,
    mvu_estimator,
    peach_estimator,
    preconditioned_estimator,
    wpeach_estimator,
)
from .learner import covariance_learner
from .messages import link_from_pmt, link_to_pmt
from .pilots import pilot_extractor, pilot_inserter
from .probes import evm_probe, mse_probe
from .receivers import mimo_receiver, ofdm_receiver
from .recordings import estimate_sink, recording_source
from .synchronizer import frame_synchronizer
from .transmitter import frame_modulator, multipath_channel

__all__ = [
    "angular_estimator",
    "channel_estimator",
    "channel_replay",
    "combiner",
    "covariance_learner",
    "diagonalized_estimator",
    "estimate_sink",
    "evm_probe",
    "frame_demodulator",
    "frame_modulator",
    "frame_synchronizer",
    "kronecker_channel",
    "link_from_pmt",
    "link_to_pmt",
    "mimo_receiver",
    "mmse_estimator",
    "mse_probe",
    "multipath_channel",
    "mvu_estimator",
    "ofdm_receiver",
    "peach_estimator",
    "phase_tracker",
    "pilot_extractor",
    "pilot_inserter",
    "preconditioned_estimator",
    "recording_source",
    "subcarrier_smoother",
    "variable",
    "wpeach_estimator",
]
