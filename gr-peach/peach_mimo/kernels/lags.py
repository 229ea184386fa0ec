"""Products of carriers a lag apart, for the search of `sync/nr/search.py`."""

import numpy as np

from ..frames import Array
from .compiler import kernel


def _twin(spectra: Array, first: int, lag: int, out: Array) -> None:
    """out[w, k] = Σₐ Y[w, a, first + k + lag] · Y*[w, a, first + k], for windows w and antennas a."""
    own = spectra[..., first : first + out.shape[1] + lag]
    out[...] = (own[..., lag:] * own[..., :-lag].conj()).sum(1)


@kernel(_twin, "const complex64[:,:,:]", "int64", "int64", "complex64[:,:]")
def lag_products(spectra: Array, first: int, lag: int, out: Array) -> None:
    index = np.uint64
    for window in range(len(out)):
        out[window] = 0
        for antenna in range(spectra.shape[1]):
            for k in range(index(out.shape[1])):
                lower = spectra[window, antenna, index(first) + k]
                out[window, k] += spectra[window, antenna, index(first + lag) + k] * np.conj(lower)
