id: peach_frame_demodulator
label: Frame Demodulator
category: '[PEACH]/9 Receiver Stages'
flags: [python]

parameters:
-   id: frame
    label: Frame
    dtype: raw
    default: peach_frame_0
-   id: n_rx
    label: Rx Antennas
    dtype: int
    default: peach_link_0.n_rx

inputs:
-   label: frames
    domain: stream
    dtype: complex
    vlen: ${ n_rx }

outputs:
-   label: Y
    domain: stream
    dtype: complex
    vlen: ${ n_rx * frame.n_pilots }
-   label: data
    domain: stream
    dtype: complex
    vlen: ${ n_rx }
    optional: true

asserts:
- ${ peach.companion.fit_defaults() }
- ${ peach.companion.within('n_rx', 1) }

templates:
    imports: from gnuradio import peach
    make: peach.frame_demodulator(frame=${frame}, n_rx=${n_rx})

documentation: |
    Splits frames into received pilots and data, carrier by carrier. From here on each OFDM carrier looks like one single-carrier frame, so the same estimators and combiner serve both.

    Input frames: with the tag frame_start on the first sample of each.
    Output Y: vec(Y), one item for each carrier. The frame's tags are on the first.
    Output data (optional): frame.symbols items for each carrier, with the same tags.

    Frame: the id of a Frame variable.
    Rx Antennas: the number of receive antennas.

file_format: 1
