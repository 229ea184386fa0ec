id: peach_subcarrier_smoother
label: Subcarrier Smoother
category: '[PEACH]/9 Receiver Stages'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: peach_link_0
-   id: frame
    label: Frame
    dtype: raw
    default: peach_frame_0

inputs:
-   label: Y
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx * frame.n_pilots }

outputs:
-   label: Y
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx * frame.n_pilots }

asserts:
- ${ peach.companion.check('link.n_tx == frame.n_tx',
    'The Link has {link.n_tx} users, and the Frame {frame.n_tx}; build the Frame from this Link, or set its Tx Antennas to {frame.n_tx}.') }
- ${ peach.companion.check('frame.carriers > 1',
    'The Frame has a single carrier, and this block is for OFDM; set its Kind to OFDM.') }

templates:
    imports: from gnuradio import peach
    make: peach.subcarrier_smoother(link=${link}, frame=${frame})
    callbacks:
    - set_link(${link})

documentation: |
    Takes noise out of received OFDM pilots by their correlation across subcarriers, which it learns from the frames themselves. Put it before the estimator.

    Input Y: from a Frame Demodulator. The tag noise gives the noise level; without it, the Link does.
    Output Y: the same, smoothed. A tag named link tells the blocks that follow how much noise is left.

    Link: the id of a Link variable.
    Frame: the id of a Frame variable of the OFDM kind.

file_format: 1
