"""Turns the files and options of `gr-peach estimate` into an estimator for each batch."""

import argparse
import sys
import zipfile
from pathlib import Path

import numpy as np

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.files.axes import arrange
from peach_mimo.files.reader import open_array
from peach_mimo.files.snapshots import read_covariance
from peach_mimo.frames import Array, finite_frames
from peach_mimo.learning.noise import quiet_floor
from peach_mimo.model.link import checked_pilots
from peach_mimo.model.pilots import PILOTS, spare_dimensions


class Job:
    def __init__(self, options: argparse.Namespace) -> None:
        self._options = options
        saved = pm.load_link(options.statistics) if _is_saved_link(options.statistics) else None
        if options.pilots is None and saved is None:
            raise ValueError("say which pilots were sent: --pilots FILE, identity, dft or zadoff_chu")
        matrix = (
            None
            if options.pilots in (None, *PILOTS)
            else np.atleast_2d(pm.read_array(options.pilots, options.pilots_variable))
        )
        known = {} if saved is None else {"rx": saved.n_rx, "pilots": saved.n_pilots}
        known |= {} if matrix is None else {"pilots": matrix.shape[-1]}
        array = open_array(
            options.received, options.variable, raw_shape=(-1, *known.values()) if len(known) == 2 else None
        )
        if array.ndim == 2 and not options.axes and array.shape[1] == known.get("pilots", 1) > 1:
            array = np.asarray(array)[None]  # a single frame
        self.received = arrange(array, options.received, ("frames", "rx", "pilots"), options.axes, known)
        frames, n_rx, n_pilots = self.received.shape
        checks.integer(f"the number of antennas in {options.received}", n_rx, 1, checks.MAX_RX)
        self.pilots = self._pilots(matrix, saved, n_pilots)
        n_tx = len(self.pilots)

        self._learner: pm.CovarianceLearner | None = None
        self.latest: pm.Estimator
        if options.learn:
            self._learner = self._new_learner(options.noise)
        elif options.statistics is None:
            self.latest = pm.MVU(pm.Link(self.pilots, pm.Diagonal(np.ones((n_rx, n_tx)))))
        else:
            if saved is None and options.noise is None:
                raise ValueError(
                    f"{options.statistics} is a bare covariance; give the noise variance with --noise"
                )
            link = saved or pm.Link(
                self.pilots, read_covariance(options.statistics, options.statistics_variable, n_rx, n_tx)
            )
            link = link.replace(
                pilots=self.pilots, noise=link.noise if options.noise is None else options.noise
            )
            self.latest = pm.choose_estimator(link, options.max_loss_db, frames)
        self._first = True

    def _pilots(self, matrix: Array | None, saved: pm.Link | None, n_pilots: int) -> Array:
        options = self._options
        if matrix is None and options.pilots is not None:
            power = 1.0 if saved is None else float(np.linalg.norm(saved.pilots) ** 2) / n_pilots
            n_tx = options.n_tx if options.n_tx is not None else saved.n_tx if saved else n_pilots
            matrix = PILOTS[options.pilots](
                n_tx, n_pilots, power if options.pilot_power is None else options.pilot_power
            )
        if matrix is None:
            assert saved is not None
            return saved.pilots
        if saved and (
            matrix.shape != saved.pilots.shape
            or not np.allclose(matrix, saved.pilots, 0, 1e-3 * abs(matrix).max())
        ):
            _note(f"these pilots differ from those in {options.statistics}, and replace them")
        return checked_pilots(matrix)

    def _new_learner(self, noise: float | None) -> pm.CovarianceLearner:
        options = self._options
        return pm.CovarianceLearner(
            self.pilots, self.received.shape[1], noise, options.structure, options.window
        )

    def estimator(self, batch: Array) -> pm.Estimator:
        """A file has no future to wait for, so a batch is learned from before it is estimated."""
        if self._learner is not None:
            if self._first and self._options.noise is None and not len(spare_dimensions(self.pilots)):
                self._learner = self._new_learner(_visible_noise(batch, self.pilots))
            self._learner.update(batch)
            self.latest = pm.choose_estimator(self._learner.link(), self._options.max_loss_db, len(batch))
        self._first = False
        return self.latest


def _visible_noise(batch: Array, pilots: Array) -> float | None:
    noise = quiet_floor(batch[finite_frames(batch)], pilots)
    if noise is None:
        _note("no spare pilots and no noise floor to be seen, so this is least squares; give --noise")
    else:
        _note(f"taking the flat floor of the spectrum, {noise:.3g}, as the noise; --noise overrides it")
    return noise


def _is_saved_link(path: str | None) -> bool:
    if path is None or not Path(path).is_file() or not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "format.npy" in archive.namelist()


def _note(text: str) -> None:
    print(f"gr-peach estimate: {text}", file=sys.stderr)
