"""The grid estimator in the receiver: channels over antennas, carriers and time, for OFDM and NR."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np

from ..estimators.trial import allowed_excess
from ..frames import Array, adjoint, is_diagonal
from ..grid.estimate import Channels
from ..grid.interference import Interference, same_whitener
from ..grid.joint import Degree
from ..grid.learner import GridLearner
from ..grid.least_squares import LeastSquares
from ..grid.model import Model
from ..kernels.samples import energies
from ..learning.fit import least_squares_link
from ..model.hermitian import Hermitian
from ..model.link import Link
from ..model.per_user import PerUser
from ..model.pilots import despreader, require_separable
from ..waveforms.frame import Frame
from ..waveforms.layout import Band
from ..waveforms.ofdm import OFDMFrame

_MOST_ROUNDS = 3  # An interferer can hide the users at first, and is measured well only once they show.
_MODEL_ERROR = 1e-4  # of the users' power: what a good estimate leaves of them is no interferer
# Of the energy of like pilot symbols. One with less has been lost, and one with more has been jammed.
_LOST, _JAMMED = 0.02, 4


class Wideband:
    """Its methods take a band's pilots, (frames, pilot symbols, carriers, n_rx).

    `link` builds the latest statistics for one carrier, and `link_number` changes whenever they do.
    """

    def __init__(self, frame: Frame, band: Band, n_rx: int, max_loss_db: float) -> None:
        self._frame, self._band, self._pilots = frame, band, band.pilots
        self._places, self._mixing = np.arange(band.pilots.shape[1]), None  # on a grid of equal spacings
        if isinstance(frame, OFDMFrame):
            self._places, (self._mixing, pilots) = frame.carrier_places, _orthogonal_pilots(frame)
            self._pilots = np.zeros((len(band.pilots), self._places[-1] + 1, frame.n_tx), complex)
            self._pilots[:, self._places] = np.tile(pilots.T, (frame.trainings, 1))[:, None]
        degree = Degree(share=allowed_excess(max_loss_db))
        self._learner = GridLearner(n_rx, len(band.layers), degree, echoes_are_short=True)
        self._heard: list[bool] = []  # the pilot symbols that the learner is set up for
        self._interference, self._models = Interference.unknown(n_rx), self._learner.models
        self.link: Callable[[], Link] = partial(least_squares_link, frame.pilots, n_rx, 1.0)
        self.link_number = 0

    def __call__(self, pilots: Array, noise: float | None, whitener: Array | None) -> Iterator[Channels]:
        """For pilots that have passed the `whitener`, and have white `noise` of that variance."""
        for heard, frames in groupby(enumerate(self._heard_symbols(pilots)), lambda pair: pair[1]):
            if heard != self._heard:
                self._heard = heard
                self._learner.use(self._pilots[heard], self._band.pilot_times[heard], self._band.length)
            numbers = [number for number, _ in frames]
            grids = self._on_the_grid(pilots[numbers[0] : numbers[-1] + 1])
            grids = grids if all(heard) else grids[:, heard]
            for channels in self._learner.estimate(grids, noise, whitener):
                if self._learner.models != self._models:
                    self._models, self.link_number = self._learner.models, self.link_number + 1
                    self.link = partial(_link_of, self._frame.pilots, self._models)
                yield channels if grids.shape[2] == len(self._places) else channels.at(self._places)

    def with_interference(self, pilots: Array, spurs: Array, idle: int) -> tuple[Channels, Interference]:
        """For one frame that has no known part but its pilots. The channels are behind the whitener.

        The estimator needs white noise, and the interference shows only in what the estimate leaves of the
        pilots. So the two are iterated: where the interference takes a new shape, the frame is tried again.
        """
        self._learner.time += idle
        learner, heard, used = self._learner, self._heard, self._interference
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            self._learner, self._heard = learner.copy(), heard
            (channels,) = self(used.whiten(pilots), None, used.whitener)
            self._interference = self._updated_interference(pilots, spurs, channels, used)
            if same_whitener(self._interference.whitener, used.whitener) or not rounds_left:
                break
            used = replace(self._interference, residuals=0)
        # The estimate has fitted some of the noise, so the residual's own level is too low.
        level = channels.noise
        if np.isnan(level):
            level = np.nan_to_num(_MODEL_ERROR * energies(pilots)[0] / pilots.size, posinf=0)
        return channels, replace(used, level=level, measured=self._interference.measured)

    def least_squares(self, pilots: Array, noise: float) -> Channels:
        """The baseline, for the frame that was estimated last."""
        heard = self._heard
        baseline = LeastSquares(self._pilots[heard], self._band.pilot_times[heard], self._band.length)
        return baseline(pilots[:, heard], noise)

    def _updated_interference(
        self, pilots: Array, spurs: Array, channels: Channels, used: Interference
    ) -> Interference:
        """A spur counts as if it were on every carrier. At its mean power it would still tower on its own."""
        sent = self._pilots[self._heard].astype(np.complex64)
        if np.isnan(channels.noise) and not len(spurs):
            return used
        at_pilots = replace(channels, basis=channels.basis[self._band.pilot_times[self._heard]])
        explained = used.colour(at_pilots.through(sent.transpose(2, 0, 1)[None])[0][sent.any(2)])
        residual, count = pilots[0, self._heard][sent.any(2)] - explained, len(explained)
        floor = _MODEL_ERROR * energies(explained).sum() / explained.size
        return used.updated(np.vstack([residual, spurs * count**0.5]), count, floor)

    def _heard_symbols(self, pilots: Array) -> list[list[bool]]:
        """For each frame and pilot symbol. A spoiled one takes its group with it, if another is left."""
        groups, sends = self._band.pilot_groups, self._pilots.any(1)
        if groups[0] == groups[-1]:
            return [[True] * len(groups)] * len(pilots)
        powers = energies(pilots.reshape(-1, *pilots.shape[2:])).reshape(pilots.shape[:2])
        usual = np.transpose([np.median(powers[:, (sends == own).all(1)], 1) for own in sends])
        spoiled = ((powers < _LOST * usual) | (powers > _JAMMED * usual)) @ (groups[:, None] == groups)
        return (
            ~spoiled | spoiled.all(1, keepdims=True) | ~np.isfinite(powers).all(1, keepdims=True)
        ).tolist()

    def _on_the_grid(self, pilots: Array) -> Array:
        """Mixed, and with zeros on the carriers in between that are not active."""
        if self._mixing is not None:
            by_training = pilots.reshape(-1, len(self._mixing), pilots[0, 0].size)
            pilots = (self._mixing @ by_training).reshape(pilots.shape)
        if len(self._places) == self._pilots.shape[1]:
            return np.ascontiguousarray(pilots)
        grids = np.zeros((*pilots.shape[:2], self._pilots.shape[1], pilots.shape[3]), np.complex64)
        grids[:, :, self._places] = pilots
        return grids


def _orthogonal_pilots(frame: OFDMFrame) -> tuple[Array | None, Array]:
    """A matrix that mixes each training's symbols, if that is needed; and the pilots as they then look.

    Least squares separates any pilots, and leaves each user as if alone in a symbol of its own. Where the
    training is too short to show any motion, that loses nothing and spares the joint solve.
    """
    pilots = frame.pilots
    require_separable(pilots, "Learning", "Send more pilots")
    norms = np.linalg.norm(pilots, axis=1)
    shows_no_motion = frame.trainings == 1 and frame.n_pilots == frame.n_tx and pilots.all()
    if is_diagonal((pilots @ adjoint(pilots) / np.outer(norms, norms)).round(3)) and not shows_no_motion:
        return None, pilots
    despread = despreader(pilots)
    alone = np.eye(frame.n_tx, frame.n_pilots) / np.linalg.norm(despread, axis=1)[:, None]
    return (alone.T @ despread).astype(np.complex64), alone


def _link_of(pilots: Array, models: list[Model]) -> Link:
    """What the models say of one carrier: each user's covariance across the antennas, and the noise."""
    own = ([model for model in models if model.tile.user == user] for user in range(len(pilots)))
    covariances = [Hermitian(np.mean([model.covariance() for model in each], 0)) for each in own]
    return Link(pilots, PerUser(covariances), noise=models[0].noise)
