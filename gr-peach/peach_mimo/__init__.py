"""Massive-MIMO channel estimation on NumPy arrays. The names in `__all__` are the public interface."""

from . import plot, theory
from .beam_map import angle_delay_power
from .coding.constellations import constellation
from .detection.combiner import Combiner
from .downlink.calibration import reciprocity_calibration
from .downlink.precoder import Precoder
from .downlink.sounding import ArraySounding
from .downlink.transmitter import PrecodingTransmitter
from .estimators.angular import Angular
from .estimators.base import Estimator
from .estimators.choose import choose_estimator
from .estimators.diagonalized import Diagonalized
from .estimators.mmse import MMSE
from .estimators.mvu import MVU
from .estimators.online import OnlineWPEACH
from .estimators.peach import PEACH
from .estimators.preconditioned import PreconditionedPEACH
from .estimators.wpeach import WPEACH
from .files.calibration import load_calibration, save_calibration
from .files.frame_file import load_frame, save_frame
from .files.grants.loading import load_grants
from .files.reader import read_array
from .files.recordings.opening import open_recording
from .files.statistics import load_link, save_link
from .grid.estimator import GridEstimator
from .learning.learner import CovarianceLearner
from .learning.shrinkage import shrinkage_covariance, shrinkage_kappa
from .metrics import nmse_db
from .model.correlation import exponential_correlation, local_scattering_correlation, planar_correlation
from .model.covariance import Covariance
from .model.diagonal import Diagonal
from .model.kronecker import Kronecker
from .model.link import Link
from .model.minimax import minimax_regret_link
from .model.per_user import PerUser
from .model.pilots import dft_pilots, identity_pilots, zadoff_chu_pilots
from .model.scenarios import paper_link
from .receiver.packets import PacketAssembler
from .receiver.receiver import Receiver
from .simulation.array_impairments import ArrayImpairments
from .simulation.cell import CellChannel
from .simulation.user_impairments import UserImpairments
from .sweeps.sweep import sweep
from .waveforms.frame import Frame
from .waveforms.nr.frame import NRFrame
from .waveforms.nr.srs import srs_pilots
from .waveforms.ofdm import OFDMFrame
from .waveforms.single_carrier import SingleCarrierFrame
from .waveforms.transmitter import PacketTransmitter

__all__ = [
    "MMSE",
    "MVU",
    "PEACH",
    "WPEACH",
    "Angular",
    "ArrayImpairments",
    "ArraySounding",
    "CellChannel",
    "Combiner",
    "Covariance",
    "CovarianceLearner",
    "Diagonal",
    "Diagonalized",
    "Estimator",
    "Frame",
    "GridEstimator",
    "Kronecker",
    "Link",
    "NRFrame",
    "OFDMFrame",
    "OnlineWPEACH",
    "PacketAssembler",
    "PacketTransmitter",
    "PerUser",
    "Precoder",
    "PrecodingTransmitter",
    "PreconditionedPEACH",
    "Receiver",
    "SingleCarrierFrame",
    "UserImpairments",
    "angle_delay_power",
    "choose_estimator",
    "constellation",
    "dft_pilots",
    "exponential_correlation",
    "identity_pilots",
    "load_calibration",
    "load_frame",
    "load_grants",
    "load_link",
    "local_scattering_correlation",
    "minimax_regret_link",
    "nmse_db",
    "open_recording",
    "paper_link",
    "planar_correlation",
    "plot",
    "read_array",
    "reciprocity_calibration",
    "save_calibration",
    "save_frame",
    "save_link",
    "shrinkage_covariance",
    "shrinkage_kappa",
    "srs_pilots",
    "sweep",
    "theory",
    "zadoff_chu_pilots",
]
