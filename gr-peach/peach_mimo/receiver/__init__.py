"""From antenna samples to each user's symbols and payloads. Every kind of frame takes the same path:

    samples ─ sync/ ─▶ grids ─ grid/ ─▶ channels ─ detection/ ─▶ symbols ─ coding/ ─▶ payloads

Begin with `receiver.py`. Its `Receiver` checks the arguments, lets a synchronizer make the grids, and hands
those to `path.py`, which calls the other stages and returns a `Result` (`result.py`) for each frame.

`estimation.py` picks each band's channel estimator: `wideband.py` for OFDM and NR, or `narrow_band.py` for a
single carrier and for statistics that are given. `users.py` reads NR users' offsets and timing off their
channels. `packets.py` joins payloads into packets, and `diagnosis/` says why nothing was received.
"""
