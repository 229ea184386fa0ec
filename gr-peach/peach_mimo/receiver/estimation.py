"""The channel estimate of frames with training: choosing the estimator, and running it in white noise."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..frames import Array
from ..grid.estimate import Channels
from ..grid.interference import Interference
from ..grid.least_squares import for_combining
from ..model.hermitian import Hermitian
from ..model.kronecker import Kronecker
from ..model.link import Link
from ..model.per_user import PerUser, own_covariance
from ..model.pilots import require_separable
from ..sync.grids import Grids
from ..waveforms.frame import TrainedFrame
from ..waveforms.layout import Band
from ..waveforms.ofdm import OFDMFrame
from .baselines import Baseline, Choice, on_trainings
from .narrow_band import GivenLink, LearnedLink, NarrowLeastSquares
from .wideband import Wideband


@dataclass(frozen=True, eq=False)
class Estimate:
    """One band's channels in consecutive frames that had the same statistics, as the antennas see them.

    channels     what the equalizer takes
    reported     what `Result.H` shows. Unless the estimator `is_ours`, it differs by a gain.
    shared       the layers whose pilots a known neighbour sends too
    link         builds those statistics for one carrier. Its `link_number` changes whenever they do.
    """

    channels: Channels
    reported: Channels
    interference: Interference
    is_ours: bool = True
    shared: Collection[int] = ()
    link: Callable[[], Link] | None = None
    link_number: int = 0


class TrainedEstimator:
    """For a frame with training. Call it with each batch of grids. The arguments are those of `Receiver`."""

    def __init__(
        self,
        frame: TrainedFrame,
        band: Band,
        n_rx: int,
        link: Link | None,
        max_loss_db: float,
        background: bool,
    ) -> None:
        self._frame, self._band = frame, band
        self._interference = Interference.unknown(n_rx)  # that the estimator last ran behind
        self._baseline: tuple[Choice, object, Baseline] | None = None  # and what it was made for
        self.ours: GivenLink | LearnedLink | Wideband
        if link is not None:
            self.ours = GivenLink(frame, band, link, max_loss_db)
        elif isinstance(frame, OFDMFrame):
            self.ours = Wideband(frame, band, n_rx, max_loss_db)
        else:
            self.ours = LearnedLink(frame, band, n_rx, max_loss_db, background)

    def check(self, choice: Choice) -> None:
        """Raise ValueError if that estimator cannot work with these pilots."""
        if choice.name in ("least_squares", "mvu"):
            require_separable(
                self._frame.pilots,
                "MVU" if choice.name == "mvu" else "Least squares",
                'Send more pilots, or use the estimator "auto"',
            )

    @cached_property
    def _least_squares(self) -> NarrowLeastSquares:
        return NarrowLeastSquares(self._frame, self._band)

    def link(self) -> Link:
        if isinstance(self.ours, GivenLink):
            return self.ours.given
        return _coloured_link(self.ours.link, self._interference)

    def __call__(self, grids: Grids, choice: Choice) -> Iterator[Estimate]:
        """Our estimator runs whatever the `choice`, since the others take their statistics from it."""
        pilots, interference = grids.pilots, grids.interference
        assert interference is not None
        if isinstance(self.ours, Wideband):
            self.ours.note(grids)
        if not isinstance(self.ours, GivenLink):  # A given link describes the antennas themselves.
            self._interference = interference
        noise, whitener = interference.level * grids.pilot_noise, self._interference.whitener
        for channels in self.ours(self._interference.whiten(pilots), noise, whitener):
            own, pilots = np.split(pilots, [len(channels.modes)])
            if choice.name == "auto":
                ours = self._interference.colour_channels(channels)
                estimates = [Estimate(ours, ours, interference)]
            elif choice.name == "least_squares":
                given = interference, grids.pilot_noise
                estimates = [
                    least_squares_estimate(
                        self._least_squares, each[None], *given, channels.changed & (index == 0)
                    )
                    for index, each in enumerate(own)
                ]
            else:
                scaled, plain = on_trainings(self._baseline_for(choice), self._frame, self._band, own)
                estimates = [Estimate(replace(scaled, changed=channels.changed), plain, interference, False)]
            link = partial(_coloured_link, self.ours.link, self._interference)
            yield from (replace(each, link=link, link_number=self.ours.link_number) for each in estimates)

    def _baseline_for(self, choice: Choice) -> Baseline:
        statistics = self.ours.given if isinstance(self.ours, GivenLink) else self.ours.link_number
        if self._baseline is None or self._baseline[:2] != (choice, statistics):
            link = self.link()
            noise = link.noise_covariance.summed_over_columns(link.n_pilots) / link.n_pilots
            others = sum(cell.summed_over_columns(link.n_tx) for cell in link.interferers)
            self._baseline = choice, statistics, Baseline(choice, link, noise + others)
        return self._baseline[2]


def least_squares_estimate(
    least_squares: Callable[[Array, float], Channels],
    pilots: Array,
    interference: Interference,
    pilot_noise: float,
    changed: Array,
) -> Estimate:
    """For one frame's `pilots`, whose noise is `pilot_noise` times that of the data."""
    plain = replace(
        least_squares(interference.whiten(pilots), interference.level * pilot_noise), changed=changed
    )
    scaled, plain = (interference.colour_channels(each) for each in (for_combining(plain), plain))
    return Estimate(scaled, plain, interference, is_ours=False)


def _coloured_link(whitened: Callable[[], Link], interference: Interference) -> Link:
    link, colour = whitened(), interference.colour_covariance
    if interference.whitener is None:
        return link
    users = [Hermitian(colour(own_covariance(link.channel, k, link.n_tx).dense())) for k in range(link.n_tx)]
    between_symbols = link.noise_covariance.summed_over_antennas(link.n_pilots) / link.n_rx
    noise = Kronecker(Hermitian(between_symbols), Hermitian(colour(np.eye(link.n_rx))))
    mean = None if link.channel_mean is None else interference.colour(link.channel_mean.T).T
    return link.replace(channel=PerUser(users), noise=noise, channel_mean=mean)
