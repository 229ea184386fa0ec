"""GNU Radio blocks for massive-MIMO channel estimation. The names in `__all__` are the public interface."""

from . import variable
from .channels import channel_replay, kronecker_channel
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
from .probes import mse_probe

__all__ = [
    "angular_estimator",
    "channel_estimator",
    "channel_replay",
    "covariance_learner",
    "diagonalized_estimator",
    "kronecker_channel",
    "link_from_pmt",
    "link_to_pmt",
    "mmse_estimator",
    "mse_probe",
    "mvu_estimator",
    "peach_estimator",
    "pilot_extractor",
    "pilot_inserter",
    "preconditioned_estimator",
    "variable",
    "wpeach_estimator",
]
