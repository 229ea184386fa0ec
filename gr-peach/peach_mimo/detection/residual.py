"""What is left of the data once all layers are taken out, as far as they can be decided.

It shows more than the pilots do: the interference on every symbol, and what the channel estimate has wrong.
"""

from dataclasses import dataclass

import numpy as np

from ..coding.soft_bits import soft_symbols
from ..frames import Array, vdot
from ..grid.estimate import Channels
from ..grid.interference import Interference
from ..grid.measuring import Samples, measure
from ..grid.subbands import Subbands
from ..significance import TINY
from ..waveforms.layout import Band
from .equalizer import Equalizer, equalize, without_precoding

_REACH = 11  # carriers. The data have more samples than the pilots, so their window can be narrower.


@dataclass(frozen=True, eq=False)
class Decided:
    """One frame's layers, the neighbours' included.

    symbols    (layers, data symbols, carriers): the mean of what each may have sent, or 0 without data
    variances  likewise, about that mean
    extrinsic  likewise: the mean without its part that only follows the equalized symbol
    channels   those that they came through, at the data symbols
    """

    symbols: Array
    variances: Array
    extrinsic: Array
    channels: Channels

    def residual(self, data: Array, symbols: Array) -> Array:
        """Of the `data`, (data symbols, carriers, n_rx), if these `symbols` were sent."""
        return data - self.channels.through(symbols[None])[0]


def decide(
    band: Band, channels: Channels, interference: Interference, data: Array, known: dict[int, Array]
) -> Decided:
    """Soft decisions on the `data`. The `known` layers, (data symbols, carriers), are cancelled first."""
    at_data = channels.at_symbols(band.data_times)
    symbols, variances = np.zeros(band.on_air.shape, np.complex64), np.zeros(band.on_air.shape, np.float32)
    for layer, sent in known.items():
        symbols[layer] = sent
    extrinsic = symbols.copy()
    if unknown := [layer for layer in range(len(symbols)) if layer not in known]:
        left = data - at_data.through(symbols[None])[0] if known else data
        equalizer = Equalizer.amid("mmse", interference, channels.error_covariance)
        found, noise = equalize(equalizer, at_data.of_users(unknown), band.on_air[unknown], left[None])
        noise = without_precoding(band, unknown, found, noise)
        for layer, own, own_noise in zip(unknown, found[0], noise[0], strict=True):
            means, spread = soft_symbols(own, own_noise, band.all_modulations[layer])
            sends = band.on_air[layer]
            means, variances[layer] = means * sends, spread * sends
            symbols[layer] = band.on_carriers(layer, means)
            extrinsic[layer] = band.on_carriers(
                layer, _extrinsic(own, own_noise, means, variances[layer], sends)
            )
            if layer in band.precoded:  # A doubt about one symbol lies on all carriers.
                variances[layer] = sends * variances[layer][:, band.precoded[layer]].mean(1, keepdims=True)
    return Decided(symbols, variances, extrinsic, at_data)


def _extrinsic(equalized: Array, noise: Array, means: Array, variances: Array, sends: Array) -> Array:
    """A soft decision follows the `equalized` symbol with the slope variance / noise, crosstalk and all.

    Subtracting it would hide that share of the crosstalk. So that linear part is taken out, and the rest is
    scaled to the least error (Ma and Ping, "Orthogonal AMP", 2017).
    """
    slope = np.mean(variances / np.maximum(noise, np.float32(TINY)), where=sends)
    rest = (means - slope * equalized) * sends
    along = vdot(rest, means).real
    return rest * np.float32(max(along, 0) / (vdot(rest, rest).real + TINY))


def refined(band: Band, channels: Channels, interference: Interference, data: Array) -> Subbands | None:
    """The `interference`'s subbands, measured again in one frame's `data`.

    A wrong decision would pass for interference that the combiner can null, and so confirm itself. Drawing
    each symbol at random, as far as it is in doubt, avoids that (stochastic expectation-maximization).
    """
    decided = decide(band, channels, interference, data, {})
    unit = (
        np.random.default_rng(0).standard_normal((*decided.symbols.shape, 2), np.float32).view(np.complex64)
    )
    residual = decided.residual(data, decided.symbols + unit[..., 0] * np.sqrt(decided.variances / 2))
    heard = np.isfinite(residual).all((1, 2)) & data.any((1, 2))
    if not heard.any():
        return None
    values = interference.whiten(residual[heard]).reshape(-1, data.shape[2])
    carriers = np.tile(np.arange(data.shape[1]), np.count_nonzero(heard))
    return measure(Samples(values, carriers, 1.0, None, _REACH), data.shape[1])
