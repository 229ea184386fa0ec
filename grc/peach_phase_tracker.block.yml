id: peach_phase_tracker
label: Phase Tracker
category: '[PEACH]/9 Receiver Stages'
flags: [python]

parameters:
-   id: frame
    label: Frame
    dtype: raw
    default: peach_frame_0

inputs:
-   label: symbols
    domain: stream
    dtype: complex
    vlen: ${ frame.n_tx }

outputs:
-   label: data
    domain: stream
    dtype: complex
    vlen: ${ frame.n_tx }

asserts:
- ${ peach.companion.check('frame.carriers > 1',
    'The Frame has a single carrier, and this block is for OFDM; set its Kind to OFDM.') }

templates:
    imports: from gnuradio import peach
    make: peach.phase_tracker(frame=${frame})

documentation: |
    Corrects each user's phase, sample clock and gain by the OFDM pilot tones, and restores the order of the data.

    Input symbols: from a Combiner, carrier by carrier.
    Output data: in the order it was sent, without the pilot tones. The frame's tags are on the first symbol.

    Frame: the id of a Frame variable of the OFDM kind.

file_format: 1
