"""From antenna samples to each user's symbols and payloads.

Begin with `receiver.py`. Its `Receiver` checks the arguments and hands the samples to one of two chains:
`trained.py` for single-carrier and OFDM frames, or `nr/` for NR slots, whose stages are listed there. Both
return a `Result` (`result.py`) for each frame, and `packets.py` joins their payloads into packets.

`trained.py` calls these stages in order:

1. Synchronize, in `synchronizer.py`. Each frame leaves as an `Arrival` (`arrivals.py`).
   a. Acquire. `search.py` picks frames from the peaks of the scores in `detector.py`, which come from
      `matched_filter.py`. `jamming.py` helps it through interference, and `buffer.py` holds the samples.
   b. Measure. `meter.py` takes the frame's preamble and first training (`known.py`), and estimates the
      carrier offsets (`offsets.py`), the start (`timing.py` for OFDM, `symbol_timing.py` for a single
      carrier) and the noise and interference (`disturbance.py`, `noise_shape.py`).
   c. For most frames, `steady.py` replaces step b by a quick test that nothing has changed. Those that keep
      to a period need no step a either. `runs.py` has both cases.
2. Undo each user's own carrier offset in the training: `own_offsets.py`.
3. Estimate the channel: `estimation.py`, which calls `grid/`, `learning/` or `estimators/`, and
   `smoother.py`.
4. Separate the users: `equalizer.py`. `combining.py` offers that for one narrow band, as `Combiner`.
5. Follow each user through the frame: `follower.py`, on symbols that are laid out as in `rows.py`.
   a. Phase, clock and gain by the pilot tones (`tracking.py`) and then by decisions (`decisions.py`). Both
      smooth with `kernels/phases.py`, and `modulations.py` finds the constellations.
   b. `unmixing.py` takes out what is left of the other users.
   c. `verdict.py` checks the stated noise against the decisions.
6. Decode, where the frame has a code: `result.py`, which calls `coding/`.

Beside the chain, `diagnosis.py` and `diagnosis_measures.py` say why nothing was received, and `clock.py`
turns a radio's time stamps into the times of frames.

The *disturbance* is all that is received besides the users. A *cut* is where a frame is taken to start. A
*run* is a batch of consecutive frames that can be treated alike. Carrier offsets are in cycles a sample.
"""
