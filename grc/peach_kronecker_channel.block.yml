id: peach_kronecker_channel
label: Kronecker Channel
category: '[PEACH]/5 Simulate Channels and Radios'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: peach_link_0
-   id: data_length
    label: Data Length
    dtype: raw
    default: None
    hide: ${ 'part' if data_length is None else 'none' }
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
- ${ peach.companion.within('data_length', 0) }
- ${ peach.companion.within('seed', 0) }

templates:
    imports: from gnuradio import peach
    make: peach.kronecker_channel(link=${link}, data_length=peach.variable.data_length(${link}, ${data_length}), seed=${seed})
    callbacks:
    - set_link(${link})

documentation: |
    Block fading with pilot contamination: a new H for each frame, drawn from any link. Interferers send the same pilots, then unit-power QPSK of their own.

    Input tx: frames from a Pilot Inserter, from the first item on.
    Output rx: what the antennas receive, with the input's tags.
    Output H (optional): the true vec(H), one item a frame.

    Link: the id of a Link variable.
    Data Length: data symbols in a frame, after the pilots. None takes the Link's.
    Seed: the same seed gives the same stream.

file_format: 1
