"""Turns the files and options of `gr-peach estimate` into an estimator for each batch."""

import argparse
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import peach_mimo as pm
from peach_mimo import checks
from peach_mimo.files.axes import arrange, axis_names
from peach_mimo.files.reader import open_array
from peach_mimo.files.snapshots import read_covariance
from peach_mimo.frames import Array
from peach_mimo.learning.window import MIN_FRAMES
from peach_mimo.model.link import checked_pilots
from peach_mimo.model.pilots import PILOTS, require_separable

_MANY = 16  # An axis that is so many times as long as the other counts the frames.


class Job:
    """`received` is (frames, n_rx, n_pilots), and may still be in its file."""

    def __init__(self, options: argparse.Namespace) -> None:
        _refuse_idle_options(options)
        self._options = options
        saved = pm.load_link(options.statistics) if _is_saved_link(options.statistics) else None
        if options.pilots is None and saved is None:
            raise ValueError("say which pilots were sent: --pilots FILE, identity, dft or zadoff_chu")
        matrix = None
        if options.pilots not in (None, *PILOTS):
            with _variable_flag("--pilots-variable"):
                matrix = checked_pilots(np.atleast_2d(pm.read_array(options.pilots, options.pilots_variable)))
        self.received = self._received(matrix, saved)
        frames, n_rx, n_pilots = self.received.shape
        checks.integer(f"the number of antennas in {options.received}", n_rx, 1, checks.MAX_RX)
        self.pilots = self._pilots(matrix, saved, n_pilots)

        self.mismatches = np.zeros(len(self.pilots), int)
        self._learner: pm.CovarianceLearner | None = None
        self.latest: pm.Estimator
        if options.statistics is not None:
            link = self._link(saved).replace(check=options.check)
            self.latest = pm.choose_estimator(link, options.max_loss_db, frames)
            return
        who = "Learning" if options.learn else "Least squares"
        require_separable(
            self.pilots, who, f"{options.received} was read as {self.received.shape}; see --axes"
        )
        self.latest = pm.MVU(pm.Link(self.pilots, pm.Diagonal(np.ones((n_rx, len(self.pilots))))))
        if options.learn:
            self._learner = pm.CovarianceLearner(
                self.pilots, n_rx, options.noise, options.structure, options.window
            )

    def _received(self, matrix: Array | None, saved: pm.Link | None) -> Any:
        options = self._options
        known = {} if saved is None else {"rx": saved.n_rx, "pilots": saved.n_pilots}
        known |= {} if matrix is None else {"pilots": matrix.shape[1]}
        # NumPy writes raw frames as (rx, pilots) and GNU Radio as (pilots, rx), so the order must be given.
        sides = [(known | {"frames": -1}).get(name, 0) for name in axis_names(options.axes or "")]
        array = open_array(options.received, options.variable, raw_shape=sides if all(sides) else None)
        columns = known.get("pilots") or (array.shape[-1] if (options.n_tx or 1) > 1 else 1)
        if array.ndim == 2 and not options.axes and array.shape[1] == columns > 1:
            array = np.asarray(array)[None]  # a single frame
        elif (
            array.ndim == 2
            and not options.axes
            and "pilots" not in known
            and options.n_tx != 1
            and 1 < min(array.shape) > max(array.shape) / _MANY
        ):
            raise ValueError(
                f"{options.received} has shape {array.shape}, which may be one frame, or frames of one "
                "pilot. Say which with --axes, such as rx,pilots,frames or frames,rx,pilots"
            )
        try:
            return arrange(array, options.received, ("frames", "rx", "pilots"), options.axes, known)
        except ValueError as error:
            pilots = (
                "" if matrix is None else f". {options.pilots} was read as (n_tx, n_pilots) = {matrix.shape}"
            )
            raise ValueError(f"{error}{pilots}") from None

    def _pilots(self, matrix: Array | None, saved: pm.Link | None, n_pilots: int) -> Array:
        options = self._options
        if options.pilots in PILOTS:
            power = 1.0 if saved is None else float(np.linalg.norm(saved.pilots) ** 2) / n_pilots
            n_tx = options.n_tx if options.n_tx is not None else saved.n_tx if saved else n_pilots
            matrix = PILOTS[options.pilots](
                n_tx, n_pilots, power if options.pilot_power is None else options.pilot_power
            )
        if matrix is None:
            assert saved is not None
            return saved.pilots
        if saved and (
            matrix.shape != saved.pilots.shape or abs(matrix - saved.pilots).max() > 1e-3 * abs(matrix).max()
        ):
            _note(f"these pilots differ from those in {options.statistics}, and replace them")
        return checked_pilots(matrix)

    def _link(self, saved: pm.Link | None) -> pm.Link:
        options = self._options
        if saved:
            return saved.replace(
                pilots=self.pilots, noise=saved.noise if options.noise is None else options.noise
            )
        if options.noise is None:
            raise ValueError(
                f"{options.statistics} is a bare covariance; give the noise variance with --noise"
            )
        with _variable_flag("--statistics-variable"):
            channel = read_covariance(
                options.statistics, options.statistics_variable, self.received.shape[1], len(self.pilots)
            )
        return pm.Link(self.pilots, channel, noise=options.noise)

    def estimate(self, batch: Array) -> Array:
        """A file has no future to wait for, so a batch is learned from before it is estimated."""
        if self._learner is not None:
            self._learner.update(batch)
            if self._learner.ready:
                self.latest = pm.choose_estimator(self._learner.link(), self._options.max_loss_db, len(batch))
        estimates, contradicted = self.latest._run(batch, None)
        self.mismatches += contradicted.sum(0)
        return estimates

    def explain(self) -> None:
        """Say so if nothing could be learned."""
        if self._learner is not None and not self._learner.ready:
            reason = "there are no spare pilots to show the noise; give --noise"
            reason = "there are too few frames to learn from" if self._learner.frames < MIN_FRAMES else reason
            _note(f"this is least squares: {reason}")


def _refuse_idle_options(options: argparse.Namespace) -> None:
    if options.pilots not in PILOTS and (options.n_tx, options.pilot_power) != (None, None):
        raise ValueError("--n-tx and --pilot-power apply only to --pilots identity, dft or zadoff_chu")
    if options.check and not (options.learn or options.statistics):
        raise ValueError("--check applies only with --statistics; least squares has none to check")
    if options.structure != "auto" and not options.learn:
        raise ValueError("--structure applies only with --learn")
    if options.noise is not None and not (options.learn or options.statistics):
        _note("least squares does not use --noise; add --learn or --statistics")


@contextmanager
def _variable_flag(flag: str) -> Iterator[None]:
    """The reader's messages name --variable, which belongs to the received file."""
    try:
        yield
    except ValueError as error:
        raise ValueError(str(error).replace("--variable", flag)) from None


def _is_saved_link(path: str | None) -> bool:
    if path is None or not Path(path).is_file() or not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "format.npy" in archive.namelist()


def _note(text: str) -> None:
    print(f"gr-peach estimate: {text}", file=sys.stderr)
