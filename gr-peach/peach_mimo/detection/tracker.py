"""Following each layer's phase, sample clock and gain through a frame.

The channel estimate holds at the training. A symbol at the frequency f, the time t later, is the sent one
times

    gain · exp(j (rate · t + phase noise(t) + clock · t · f)).

`rate` is what remains of the carrier offset, and `clock` comes from a sample clock that is off (Speth,
Fechtel, Fock and Meyr, 1999). Decisions measure each block's phase (`kernels/symbols.py`). Where it moves
far, a Kalman filter runs outward from the training and keeps them right. The model is then fitted to those
phases, each term only as far as it shows. The result counts only if it clearly brings the symbols nearer to
their constellation. So on a clean signal the tracker does nothing.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from ..coding.constellations import MODULATIONS
from ..frames import Array, phasors
from ..kernels import phases as phase_kernels
from ..kernels import symbols as symbol_kernels
from ..significance import BREAK_EVEN, STANDARD_ERRORS, TINY, power_limit, significant
from .decisions import RELIABLE, SIDES, SIZES, TONES, behaviour

# The filter's priors, as standard deviations. 0.05 radians a block is 220 Hz for NR at 30 kHz.
_RATE, _CLOCK = 0.05, 2 * np.pi * 100e-6
_JITTER = 0.25  # of the angle at which decisions fail, 1 / √size: so much the filter's own noise may move it
_OTHER_RATES = np.outer(np.arange(1, 7), [1, -1]).ravel()  # in such angles a block, for rows that do not lock
_GAIN_MISFIT = 0.5  # With more, a wrong gain can squeeze a broken frame into a dense constellation.
_GUESSED_FROM = 256  # symbols nearest the training. Their misfit has a standard error of 4%.
_CLEAR_FIT, _FEWEST_FOR_A_CLEAR_FIT = 0.1, 16  # So many random symbols reach this misfit once in 10⁹ times.


@dataclass(frozen=True, eq=False)
class Rows:
    """Symbols, (rows, blocks, width), and what is known of them.

    weights    likewise: one over the noise variance, scaled to the mean 1, and 0 where there is no symbol
    variances  (rows,): the noise variance that goes with the weight 1
    kinds      (rows,): the constellations, as `decisions` numbers them
    times      (rows, blocks), in blocks from the training
    places     (width,): f, in cycles a block. A single carrier's are the times within a block.
    has_clock  whether `places` are frequencies
    """

    symbols: Array
    weights: Array
    variances: Array
    kinds: Array
    times: Array
    places: Array
    has_clock: bool

    def misfits(self, errors: Array) -> Array:
        """Each row's `decisions.misfit`, from the weighted `errors`. Pilot tones have none."""
        return (
            errors.sum((1, 2)) * SIZES[self.kinds] * (self.kinds != TONES) / (self.weights.sum((1, 2)) + TINY)
        )

    def __getitem__(self, rows: Array) -> "Rows":
        by_row = "symbols", "weights", "variances", "kinds", "times"
        return replace(self, **{name: getattr(self, name)[rows] for name in by_row})


@dataclass(frozen=True, eq=False)
class Track:
    """The angle of a symbol is its block's phase plus its slope times the place. Both are (rows, blocks)."""

    phases: Array
    slopes: Array
    gains: Array  # (rows,): the factors that correct it
    rates: Array  # (rows,): the steady part of the phases, in radians a block

    def __getitem__(self, rows: Array) -> "Track":
        return Track(self.phases[rows], self.slopes[rows], self.gains[rows], self.rates[rows])

    def plus(self, other: "Track") -> "Track":
        phases, slopes = self.phases + other.phases, self.slopes + other.slopes
        return Track(phases, slopes, self.gains * other.gains, self.rates + other.rates)

    def rotations(self, places: Array) -> Array:
        """The factors that take it out: (rows, blocks, width)."""
        angles = self.phases[..., None] + self.slopes[..., None] * places
        return phasors(-angles) * self.gains.astype(np.float32)[:, None, None]


@dataclass(frozen=True, eq=False)
class Tracked:
    """Rows with their `track` taken out. The other arrays are (rows, blocks, width).

    symbols   x
    expected  the decisions d on them, with the track put back in
    errors    the weights times |x − d|²
    """

    track: Track
    symbols: Array
    expected: Array
    errors: Array

    def __getitem__(self, rows: Array) -> "Tracked":
        return Tracked(self.track[rows], self.symbols[rows], self.expected[rows], self.errors[rows])

    def put(self, rows: Array, other: "Tracked") -> None:
        """Replace some `rows` by all of the `other`'s."""
        for target, source in (self, other), (self.track, other.track):
            for field in fields(target):
                if field.name != "track":
                    getattr(target, field.name)[rows] = getattr(source, field.name)


def turning(rows: Rows, rates: Array, start: Array | float = 0.0) -> Track:
    """Steady `rates` in radians a block, which had reached the phases `start` at the training."""
    slopes = np.zeros(rows.times.shape) + (0 if rows.has_clock else rates[:, None])
    return Track(np.reshape(start, (-1, 1)) + rates[:, None] * rows.times, slopes, np.ones(len(rates)), rates)


def follow(rows: Rows, known: Track) -> Tracked:
    """Improve on the `known` track, where the symbols clearly show a better one.

    The filter can slip by a quarter turn in noise, so it runs only for rows that are far off without it.
    """
    result, measured = _apply(rows, known)
    _keep_if_better(result, np.arange(len(rows.kinds)), rows, _fit(rows, known, result, measured))
    counts = np.count_nonzero(rows.weights, (1, 2)) + TINY
    usual = counts * behaviour(rows.kinds, rows.variances).error * power_limit(counts)
    if len(off := np.flatnonzero(result.errors.sum((1, 2)) > usual)):
        _keep_if_better(result, off, rows[off], _filter_and_fit(rows[off], known[off]))

    # A rate that spoils the very first decisions keeps the filter from locking. So it is started at others.
    for row in np.flatnonzero((result.errors.sum((1, 2)) > usual) & (rows.misfits(result.errors) > RELIABLE)):
        copies = np.full(len(_OTHER_RATES), row)
        added = turning(rows[copies], _OTHER_RATES / SIZES[rows.kinds[row]] ** 0.5 / 2)
        found = _filter_and_fit(rows[copies], known[copies].plus(added))
        best = found.errors.sum((1, 2)).argmin(keepdims=True)
        _keep_if_better(result, copies[:1], rows[copies[:1]], found[best])
    return result


def _keep_if_better(result: Tracked, which: Array, rows: Rows, found: Tracked) -> None:
    """Put what was `found` for these `rows` into the `result` at `which`, if their errors clearly fall."""
    gains = (result.errors[which] - found.errors).reshape(len(which), -1)
    evidence = gains.sum(1) / np.sqrt(np.einsum("rn,rn->r", gains, gains) + TINY)
    # A term of z standard errors has the evidence z / 2. Wrong decisions follow any track, and so flatter it.
    better = evidence > np.where(rows.misfits(found.errors) < RELIABLE, BREAK_EVEN / 2, STANDARD_ERRORS)
    result.put(which[better], found[better])


def guess_constellations(rows: Rows, known: Track) -> tuple[Array, Array]:
    """For each row, the one with the least misfit in the blocks after the training; and that misfit.

    A frame may break early. So if none fits well, one that clearly fits the very first block is taken.
    """
    kinds, misfits = _best_fitting(rows, known, slice(-(-_GUESSED_FROM // len(rows.places))))
    if len(poor := np.flatnonzero(misfits > RELIABLE)):
        early_kinds, early = _best_fitting(rows[poor], known[poor], slice(1))
        clear = (early < _CLEAR_FIT) & (np.count_nonzero(rows.weights[poor, 0], 1) >= _FEWEST_FOR_A_CLEAR_FIT)
        kinds[poor[clear]], misfits[poor[clear]] = early_kinds[clear], early[clear]
    return kinds, misfits


def _best_fitting(rows: Rows, known: Track, first: slice) -> tuple[Array, Array]:
    copies, kinds = np.divmod(np.arange(len(rows.kinds) * len(MODULATIONS)), len(MODULATIONS))
    start = replace(rows, **{name: getattr(rows, name)[:, first] for name in ("symbols", "weights", "times")})
    track = replace(known, phases=known.phases[:, first], slopes=known.slopes[:, first])[copies]
    trial = replace(start[copies], kinds=kinds)
    tried = _apply(trial, track)[0], _filter_and_fit(trial, track)
    misfits = np.minimum(*(trial.misfits(each.errors) for each in tried))
    misfits = misfits.reshape(-1, len(MODULATIONS))
    return misfits.argmin(1), misfits.min(1)


def _apply(rows: Rows, track: Track, filtering: bool = False) -> tuple[Tracked, Array]:
    """Take out the `track`, and with `filtering` what the Kalman filter finds. Return what is measured."""
    error, slope, variance = behaviour(rows.kinds, rows.variances)
    priors = np.zeros((3, len(error)))
    if filtering:
        # A walk with the step variance q, measured with the variance r, leaves the filter the variance √(q
        # r).
        jitter, of_a_block = _JITTER**2 / SIZES[rows.kinds], variance / len(rows.places)
        priors[0] = jitter * np.minimum(jitter / of_a_block, 1)
        priors[1], priors[2] = _RATE**2, rows.has_clock * _CLOCK**2
    settings = np.array([SIDES[rows.kinds], track.gains, slope, variance, error, *priors])
    given = np.array([track.phases, track.slopes])
    *arrays, measured = symbol_kernels.track(
        rows.symbols, rows.weights, rows.places, rows.times, given, settings
    )
    return Tracked(track[np.arange(len(error))], *arrays), measured


def _filter_and_fit(rows: Rows, known: Track) -> Tracked:
    return _fit(rows, known, *_apply(rows, known, filtering=True))


def _fit(rows: Rows, known: Track, decided: Tracked, measured: Array) -> Tracked:
    """Fit the model to what was `measured` with those decisions, and take that out."""
    phases, precisions, slopes, slope_precisions, along, decided_power = measured
    times, total = rows.times, precisions.sum(1) + TINY
    # The line is fitted to what is added to the known rate. The walk takes the rest, the known one included.
    steady = known.rates[:, None] * times + _start_of(known, times)
    phases, mean_time = phases - steady, (precisions * times).sum(1) / total
    centred = times - mean_time[:, None]
    rates = _significant_slope(phases, centred, precisions)
    phases -= rates[:, None] * times
    mean = (precisions * phases).sum(1) / total
    # All users send the same tones, so what is left of the others is the same in all, and does not average
    # out.
    mean_variance = np.where(rows.kinds == TONES, rows.symbols[0].size, 1) / total
    walk = phase_kernels.random_walk(phases - mean[:, None], precisions)
    phases = steady + rates[:, None] * times + walk + significant(mean, mean_variance, BREAK_EVEN)[:, None]
    if rows.has_clock:
        slopes = _significant_slope(slopes, times, slope_precisions)[:, None] * times
    else:
        slopes = np.gradient(phases, axis=1) if times.shape[1] > 1 else known.slopes

    # Wrong decisions would make any gain fit better.
    gain_errors = significant(along.sum(1) / (decided_power.sum(1) + TINY) - 1, mean_variance, BREAK_EVEN)
    gain_errors *= rows.misfits(decided.errors) < _GAIN_MISFIT
    gains = known.gains / np.where(gain_errors > -1, 1 + gain_errors, 1)
    return _apply(rows, Track(phases, slopes, gains, known.rates + rates))[0]


def _start_of(track: Track, times: Array) -> Array:
    """The mean of its phases less its steady rate."""
    return (track.phases - track.rates[:, None] * times).mean(1, keepdims=True)


def _significant_slope(values: Array, times: Array, precisions: Array) -> Array:
    """Of each row's weighted least-squares line through the origin."""
    leverage = (precisions * times**2).sum(1) + TINY
    return significant((precisions * times * values).sum(1) / leverage, 1 / leverage, BREAK_EVEN)
