"""The receiver's channel estimate for one band: choosing the estimator, and running it in white noise."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..frames import Array
from ..grid.estimate import Channels
from ..grid.interference import Interference, spurs
from ..grid.least_squares import for_combining
from ..model.hermitian import Hermitian
from ..model.kronecker import Kronecker
from ..model.link import Link
from ..model.per_user import PerUser, own_covariance
from ..sync.grids import Grids
from ..waveforms.frame import Frame, TrainedFrame
from ..waveforms.layout import Band
from ..waveforms.single_carrier import SingleCarrierFrame
from .narrow_band import GivenLink, LearnedLink, NarrowLeastSquares
from .wideband import Wideband


@dataclass(frozen=True, eq=False)
class Estimate:
    """One band's channels in consecutive frames that had the same statistics, as the antennas see them.

    channels     what the equalizer takes
    reported     what `Result.H` shows. For least squares it differs by a gain.
    link         builds those statistics for one carrier. Its `link_number` changes whenever they do.
    """

    channels: Channels
    reported: Channels
    interference: Interference
    link: Callable[[], Link] | None = None
    link_number: int = 0


class BandEstimator:
    """Call it with each batch of grids. The arguments are those of `Receiver`."""

    def __init__(
        self, frame: Frame, band: Band, n_rx: int, link: Link | None, max_loss_db: float, background: bool
    ) -> None:
        self._frame, self._band = frame, band
        self._interference = Interference.unknown(n_rx)  # that the estimator last ran behind
        self._least_squares: Callable[[Array, float], Channels] | None = None
        self.ours: GivenLink | LearnedLink | Wideband
        if isinstance(frame, TrainedFrame) and link is not None:
            self.ours = GivenLink(frame, band, link, max_loss_db)
        elif isinstance(frame, SingleCarrierFrame):
            self.ours = LearnedLink(frame, band, n_rx, max_loss_db, background)
        else:
            self.ours = Wideband(frame, band, n_rx, max_loss_db)

    def use_least_squares(self, wanted: bool) -> None:
        """Our estimator runs in either case, so that it is up to date when it is wanted again."""
        if not wanted:
            self._least_squares = None
        elif isinstance(self._frame, TrainedFrame):
            self._least_squares = NarrowLeastSquares(self._frame, self._band)
        else:
            assert isinstance(self.ours, Wideband)
            self._least_squares = self.ours.least_squares

    def link(self) -> Link:
        if isinstance(self.ours, GivenLink):
            return self.ours.given
        return _coloured_link(self.ours.link, self._interference)

    def __call__(self, grids: Grids) -> Iterator[Estimate]:
        pilots, interference = grids.pilots[:, self._band.pilot_rows, self._band.carriers], grids.interference
        if interference is None:
            assert isinstance(self.ours, Wideband)
            data = grids.data[0, self._band.data_rows, self._band.carriers]
            channels, interference = self.ours.with_interference(pilots, spurs(data), grids.idle)
            runs, self._interference = iter([channels]), interference
        else:
            if not isinstance(self.ours, GivenLink):  # A given link describes the antennas themselves.
                self._interference = interference
            noise, whitener = interference.level * grids.pilot_noise, self._interference.whitener
            runs = self.ours(self._interference.whiten(pilots), noise, whitener)
        for channels in runs:
            own, pilots = np.split(pilots, [len(channels.modes)])
            link = partial(_coloured_link, self.ours.link, self._interference), self.ours.link_number
            if self._least_squares is None:
                coloured = _coloured(channels, self._interference)
                yield Estimate(coloured, coloured, interference, *link)
                continue
            for index, received in enumerate(interference.whiten(own)):
                plain = self._least_squares(received[None], interference.level * grids.pilot_noise)
                plain = replace(plain, changed=channels.changed & (index == 0))
                scaled, plain = (_coloured(each, interference) for each in (for_combining(plain), plain))
                yield Estimate(scaled, plain, interference, *link)


def _coloured(channels: Channels, interference: Interference) -> Channels:
    """From behind the whitener."""
    errors = interference.colour_covariance(channels.error_covariance)
    return replace(channels, modes=interference.colour(channels.modes), error_covariance=errors)


def _coloured_link(whitened: Callable[[], Link], interference: Interference) -> Link:
    link, colour = whitened(), interference.colour_covariance
    if interference.whitener is None:
        return link
    users = [Hermitian(colour(own_covariance(link.channel, k, link.n_tx).dense())) for k in range(link.n_tx)]
    between_symbols = link.noise_covariance.summed_over_antennas(link.n_pilots) / link.n_rx
    noise = Kronecker(Hermitian(between_symbols), Hermitian(colour(np.eye(link.n_rx))))
    mean = None if link.channel_mean is None else interference.colour(link.channel_mean.T).T
    return link.replace(channel=PerUser(users), noise=noise, channel_mean=mean)
