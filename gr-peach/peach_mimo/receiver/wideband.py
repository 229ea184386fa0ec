"""The grid estimator in the receiver: channels over antennas, carriers and time, for an `OFDMFrame`."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby

import numpy as np

from ..estimators.trial import allowed_excess
from ..frames import Array, adjoint, is_diagonal
from ..grid.estimate import Channels
from ..grid.joint import Degree
from ..grid.learner import GridLearner
from ..grid.model import Model
from ..grid.pilots import Layout
from ..grid.prediction import Prediction, predicted
from ..kernels.samples import energies
from ..learning.fit import least_squares_link
from ..model.hermitian import Hermitian
from ..model.link import Link
from ..model.per_user import PerUser
from ..model.pilots import despreader, require_separable
from ..sync.grids import Grids
from ..waveforms.layout import Band
from ..waveforms.ofdm import OFDMFrame
from .timeline import Timeline

# Of the energy of like pilot symbols. One with less has been lost, and one with more has been jammed.
_LOST, _JAMMED = 0.02, 4


class Wideband:
    """Its methods take a band's pilots, (frames, pilot symbols, carriers, n_rx).

    `link` builds the latest statistics for one carrier, and `link_number` changes whenever they do.
    """

    def __init__(self, frame: OFDMFrame, band: Band, n_rx: int, max_loss_db: float) -> None:
        self._frame = frame
        self._band = band
        self._places = frame.carrier_places  # on a grid of equal spacings
        self._mixing, pilots = _orthogonal_pilots(frame)
        self._pilots = np.zeros((len(band.pilots), self._places[-1] + 1, frame.n_tx), complex)
        self._pilots[:, self._places] = np.tile(pilots.T, (frame.trainings, 1))[:, None]
        degree = Degree(share=allowed_excess(max_loss_db))
        self._learner = GridLearner(n_rx, degree, echoes_are_short=True)
        self._heard: list[bool] = []  # the pilot symbols that the learner is set up for
        self._models = self._learner.models
        self.link: Callable[[], Link] = partial(least_squares_link, frame.pilots, n_rx, 1.0)
        self.link_number = 0
        self._n_rx, self._timeline, self._frames = n_rx, Timeline(frame), 0

    def __call__(self, pilots: Array, noise: float, whitener: Array | None) -> Iterator[Channels]:
        """For pilots that have passed the `whitener`, and have white `noise` of that variance."""
        for heard, frames in groupby(
            enumerate(heard_symbols(self._band, self._pilots, pilots)), lambda pair: pair[1]
        ):
            if heard != self._heard:
                self._heard = heard
                self._learner.layout = Layout(
                    self._pilots[heard], self._band.pilot_times[heard], self._band.length
                )
            numbers = [number for number, _ in frames]
            grids = self._on_the_grid(pilots[numbers[0] : numbers[-1] + 1])
            grids = grids if all(heard) else grids[:, heard]
            for channels in self._learner.estimate(grids, noise, whitener):
                if self._learner.models != self._models:
                    self._models, self.link_number = self._learner.models, self.link_number + 1
                    self.link = partial(_link_of, self._frame.pilots, self._models)
                yield channels if grids.shape[2] == len(self._places) else channels.at(self._places)

    def note(self, grids: Grids) -> None:
        """When the next frames came, and what was taken out of them."""
        for arrival in grids.arrivals:
            self._timeline.add(
                self._frames * self._band.length, arrival.start, arrival.offset + grids.offsets
            )
            self._frames += 1

    def predict(self, positions: Array) -> Prediction:
        """At these samples of the stream."""
        shape, timeline = (self._pilots.shape[1], self._n_rx, self._frame.n_tx), self._timeline
        found = predicted(self._learner.users, timeline.time_at(positions), shape, timeline.corrections)
        return Prediction(found.H[:, self._places], found.error_variance[:, self._places])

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


def heard_symbols(band: Band, sent: Array, received: Array) -> list[list[bool]]:
    """For each frame and pilot symbol. A lost or jammed one takes its group with it, if another is left.

    The pilots are `sent` as (pilot symbols, carriers, layers), and `received` as (frames, pilot symbols, …).
    """
    groups, sends = band.pilot_groups, sent.any(1)
    if groups[0] == groups[-1]:
        return [[True] * len(groups)] * len(received)
    powers = energies(received.reshape(-1, *received.shape[2:])).reshape(received.shape[:2])
    usual = np.transpose([np.median(powers[:, (sends == own).all(1)], 1) for own in sends])
    spoiled = ((powers < _LOST * usual) | (powers > _JAMMED * usual)) @ (groups[:, None] == groups)
    return (~spoiled | spoiled.all(1, keepdims=True) | ~np.isfinite(powers).all(1, keepdims=True)).tolist()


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
