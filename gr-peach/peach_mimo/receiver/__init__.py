"""From antenna samples to each user's symbols and payloads. Every kind of frame takes the same path:

    samples ─ sync/ ─▶ grids ─ grid/ ─▶ channels ─ detection/ ─▶ symbols ─ coding/ ─▶ payloads

Begin with `receiver.py`. Its `Receiver` checks the arguments, lets a synchronizer make the grids, and an
estimator the channels. `path.py` calls the other stages, and returns a `Result` (`result.py`) for each frame.

For frames with training, `estimation.py` picks the estimator: `wideband.py` for OFDM, or `narrow_band.py` for
a single carrier and for statistics that are given. For NR, `slot_stream.py` gives each slot its grants
and neighbours, in the radio frame that `radio_frames.py` has found. `slots.py` receives one slot:
`slot_estimation.py` estimates it with the statistics in `roster.py` and without `carrier_leakage.py`, and
`users.py` reads offsets and timing off the channels. `baselines.py` has the estimators to compare with.

`timeline.py` keeps what a prediction must know of each frame's timing and offset.
`honesty.py` states the SINR under pilot contamination. `packets.py` joins payloads into packets, and
`diagnosis/` says why nothing was received.
"""
