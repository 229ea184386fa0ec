"""GNU Radio blocks for massive-MIMO channel estimation. The names in `__all__` are the public interface."""

from . import companion as companion
from . import variable
from .base.flowgraphs import BlockError
from .base.messages import link_from_pmt, link_to_pmt
from .channels.cell import cell_channel
from .channels.impairments import array_impairments, user_impairments
from .channels.kronecker import channel_replay, kronecker_channel
from .channels.multipath import multipath_channel
from .channels.tdd import tdd_channel
from .displays.downlink import downlink_display
from .displays.receiver import receiver_display
from .downlink.calibration import reciprocity_calibrator, sounding_source
from .downlink.transmitter import precoding_transmitter
from .estimators.grid import grid_estimator
from .estimators.narrow_band import (
    angular_estimator,
    channel_estimator,
    diagonalized_estimator,
    mmse_estimator,
    mvu_estimator,
    peach_estimator,
    preconditioned_estimator,
    wpeach_estimator,
)
from .files.estimates import estimate_sink
from .files.pdus import file_pdu_source
from .files.recordings import recording_source
from .framing.modulator import frame_modulator
from .framing.pilots import pilot_extractor, pilot_inserter
from .framing.sharing import frame_aligner, frame_splitter
from .framing.transmitter import packet_transmitter
from .probes.blocks import block_error_probe
from .probes.errors import evm_probe, mse_probe
from .receiver_parts.combiner import combiner
from .receiver_parts.demodulator import frame_demodulator, phase_tracker, subcarrier_smoother
from .receiver_parts.synchronizer import frame_synchronizer
from .receivers.packets import packet_receiver
from .receivers.predicting import ofdm_receiver
from .receivers.whole import mimo_receiver
from .statistics.learner import covariance_learner

__all__ = [
    "BlockError",
    "angular_estimator",
    "array_impairments",
    "block_error_probe",
    "cell_channel",
    "channel_estimator",
    "channel_replay",
    "combiner",
    "covariance_learner",
    "diagonalized_estimator",
    "downlink_display",
    "estimate_sink",
    "evm_probe",
    "file_pdu_source",
    "frame_aligner",
    "frame_demodulator",
    "frame_modulator",
    "frame_splitter",
    "frame_synchronizer",
    "grid_estimator",
    "kronecker_channel",
    "link_from_pmt",
    "link_to_pmt",
    "mimo_receiver",
    "mmse_estimator",
    "mse_probe",
    "multipath_channel",
    "mvu_estimator",
    "ofdm_receiver",
    "packet_receiver",
    "packet_transmitter",
    "peach_estimator",
    "phase_tracker",
    "pilot_extractor",
    "pilot_inserter",
    "precoding_transmitter",
    "preconditioned_estimator",
    "receiver_display",
    "reciprocity_calibrator",
    "recording_source",
    "sounding_source",
    "subcarrier_smoother",
    "tdd_channel",
    "user_impairments",
    "variable",
    "wpeach_estimator",
]
