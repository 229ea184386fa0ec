id: peach_multipath_channel
label: Multipath Channel
category: '[PEACH]/5 Simulate Channels and Radios'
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
-   id: profile
    label: Tap Powers
    dtype: real_vector
    default: '[1]'
-   id: delay
    label: Delay
    dtype: int
    default: '0'
-   id: frequency_offset
    label: Frequency Offset
    dtype: real
    default: '0'
-   id: seed
    label: Seed
    dtype: int
    default: '0'
    hide: part

inputs:
-   label: tx
    domain: stream
    dtype: complex
    vlen: ${ link.n_tx }

outputs:
-   label: rx
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx }
-   label: H
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx * link.n_tx }
    optional: true

asserts:
- ${ peach.companion.check('link.n_tx == frame.n_tx',
    'The Link has {link.n_tx} users, and the Frame {frame.n_tx}; build the Frame from this Link, or set its Tx Antennas to {frame.n_tx}.') }
- ${ peach.companion.within('delay', 0) }
- ${ peach.companion.within('frequency_offset', -0.5, 0.5) }
- ${ peach.companion.within('seed', 0) }

templates:
    imports: from gnuradio import peach
    make: peach.multipath_channel(link=${link}, frame=${frame}, profile=${profile}, delay=${delay}, frequency_offset=${frequency_offset}, seed=${seed})
    callbacks:
    - set_link(${link})
    - set_frequency_offset(${frequency_offset})

documentation: |
    Block fading for whole frames, with echoes, a delay and a carrier offset. Each tap is an independent draw from the link. Interferers send the same preamble and pilots, then data of their own.

    Input tx: from a Frame Modulator.
    Output rx: what the antennas receive, with the input's tags.
    Output H (optional): the true vec(H) of each carrier of each frame, without the carrier offset. If it is connected, both outputs have tags channel_frame, by which an MSE Probe pairs frames behind a synchronizer.

    Link: the id of a Link variable.
    Frame: the id of a Frame variable.
    Tap Powers: linear, one sample apart. They are scaled to a sum of 1.
    Delay: samples of noise before the first frame.
    Frequency Offset: in cycles a sample. It can change while running.
    Seed: the same seed gives the same stream.

file_format: 1
