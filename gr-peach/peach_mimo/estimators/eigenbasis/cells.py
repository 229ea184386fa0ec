"""The Kronecker factors of a link, in the form that the eigenbasis is found from."""

from dataclasses import dataclass

import numpy as np

from ...frames import Array, adjoint, vdot
from ...model.kronecker import Kronecker
from ...model.link import Link
from ..direct import AGAINST_UNDERFLOW
from ..mmse import coupling_factors
from ..normalized import SINGLE_CONDITION

_SMALLEST = 500  # With fewer coefficients than this, an exact solve takes little longer.


@dataclass(frozen=True)
class Cells:
    """Our cell and then the interferers, in units of the noise.

    The pilot symbols are reduced to the `rank` dimensions that the pilots span. Outside those there is only
    noise.
    """

    link: Link
    reduction: Array  # from the pilot symbols to those dimensions, (rank, n_pilots)
    txs: Array  # the Tᵢ, (cells, rank, rank)
    rxs: Array  # the Cᵢ at unit level, (cells, n_rx, n_rx), in single precision; real forms if all have one
    cross: Array  # the transmit factor of G, (n_tx, rank)
    powers: Array  # of our users at one antenna, (n_tx,)

    @staticmethod
    def of(link: Link) -> "Cells":
        """For a link of Kronecker cells in white noise."""
        cells = [cell for cell in (link.channel, *link.interferers) if isinstance(cell, Kronecker)]
        assert isinstance(link.noise, float)
        span = np.linalg.qr(link.pilots.T)[0] if link.n_pilots > link.n_tx else np.eye(link.n_pilots)
        reduction = adjoint(span) * link.noise**-0.5
        spreading = reduction @ link.pilots.T
        txs = np.array([cell.tx * cell._rx.level for cell in cells])
        crosses = txs @ adjoint(spreading)

        real = all(cell._rx.is_centro_hermitian for cell in cells)
        rxs = np.empty((len(cells), link.n_rx, link.n_rx), np.float32 if real else np.complex64)
        for cell, rx in zip(cells, rxs, strict=True):
            if real:
                cell._rx.write_real_form(rx)
            else:
                np.multiply(cell.rx.view(float), 1 / cell._rx.level, out=rx.view(np.float32))
        parts = rxs.view(np.float32)
        parts += AGAINST_UNDERFLOW
        return Cells(link, reduction, spreading @ crosses, rxs, crosses[0], txs[0].diagonal().real)

    @property
    def suit_single_precision(self) -> bool:
        """Whether Z is surely well conditioned. Frobenius norms bound each factor's largest eigenvalue."""
        factors = zip(self.txs, self.rxs, strict=True)
        largest = sum(abs(vdot(tx, tx).item() * vdot(rx, rx).item()) ** 0.5 for tx, rx in factors)
        return largest < SINGLE_CONDITION


def suitable_cells(link: Link) -> Cells | None:
    """The cells of a large link of Kronecker cells in white noise, unless one basis decouples them all."""
    if link.n_rx * link.n_tx < _SMALLEST or not isinstance(link.noise, float) or not link.noise:
        return None
    separable = all(isinstance(cell, Kronecker) for cell in (link.channel, *link.interferers))
    if not separable or coupling_factors(link) is not None:
        return None
    cells = Cells.of(link)
    return cells if cells.suit_single_precision else None
