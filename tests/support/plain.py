"""The textbook's receiver: true timing and noise, least squares, linear interpolation, and MMSE combining."""

import numpy as np

import peach_mimo as pm


def interpolation(known, wanted):
    """The matrix that interpolates linearly, and holds the values at the ends."""
    return np.array([np.interp(wanted, known, column) for column in np.eye(len(known))]).T


def spectra(samples, starts, size, bins):
    return np.fft.fft(samples[np.add.outer(starts, np.arange(size))], axis=1, norm="ortho")[:, bins]


def nr_grid(frame, samples, slot):
    starts = frame._numerology.starts(slot)
    return spectra(samples, starts, frame.fft_size, np.arange(frame.carriers) - frame.carriers // 2)


def nr_channel(frame, grid, slot):
    """Each layer is despread over the two pilots of its cover code. H is (14, carriers, n_rx, n_tx)."""
    H = np.zeros((*grid.shape, frame.n_tx), complex)
    for layer, pilots in enumerate(np.moveaxis(frame.dmrs(slot), 2, 0)):
        symbols, carriers = (np.flatnonzero(pilots.any(axis)) for axis in (1, 0))
        place, band = (
            np.ix_(symbols, carriers),
            np.arange(carriers[0] // 12 * 12, carriers[-1] // 12 * 12 + 12),
        )
        despread = (
            (grid[place] / pilots[place][..., None]).reshape(len(symbols), -1, 2, grid.shape[2]).mean(2)
        )
        along_carriers = interpolation(carriers.reshape(-1, 2).mean(1), band) @ despread
        H[..., layer][:, band] = np.einsum(
            "ts,sfa->tfa", interpolation(symbols, np.arange(14)), along_carriers
        )
    return H


def trained_channel_and_data(frame, samples):
    """H, (symbols, carriers, n_rx, n_tx), and the data, (symbols, carriers, n_rx)."""
    training, data = (each[0] for each in frame.spectra(samples[None, : frame.length].astype(np.complex64)))
    by_training = training.reshape(frame.trainings, frame.n_pilots, *training.shape[1:])
    despread = np.einsum("kp,spfa->sfak", np.linalg.pinv(frame.pilots.T), by_training)
    times = frame.training_times.reshape(frame.trainings, -1).mean(1)
    return np.einsum("ts,sfak->tfak", interpolation(times, frame.data_times), despread), data


def combine(H, data, noise):
    """The symbols at unit gain, and their variances: (symbols, carriers, n_tx)."""
    inverse = np.linalg.inv(H.conj().swapaxes(2, 3) @ H + noise * np.eye(H.shape[3]))
    errors = noise * np.einsum("tfkk->tfk", inverse).real
    gains = np.maximum(1 - errors, 1e-12)
    return (inverse @ (H.conj().swapaxes(2, 3) @ data[..., None]))[..., 0] / gains, errors / gains


def receive(frame, samples, noise, slot=0):
    """One frame's symbols, (data_length, n_tx), from `samples` that start with it; and a user's decoder."""
    symbols, variances = np.zeros((2, frame.data_length, frame.n_tx), complex)
    if isinstance(frame, pm.NRFrame):
        grid = nr_grid(frame, samples, slot)
        H = nr_channel(frame, grid, slot)
        for user, layers in zip(frame._allocations, frame._layers, strict=True):
            H[: user.first_symbol, ..., layers] = H[user.first_symbol + user.symbols :, ..., layers] = 0
        combined = combine(H, grid, noise)
        for user, place in zip(frame._allocations, frame._places, strict=True):
            symbols[place], variances[place] = (
                x[:, user.carriers, place[1]][user.data_mask] for x in combined
            )
    else:
        payload = getattr(frame, "payload", [0])
        combined = combine(*trained_channel_and_data(frame, samples), noise)
        symbols[:], variances[:] = (each[:, payload].reshape(symbols.shape) for each in combined)

    def decode(user):
        code, at = frame._codes[user], frame._places[user]
        return code.decode(code.soft_bits(symbols[at], 2 * variances[at].real))

    return symbols, decode
