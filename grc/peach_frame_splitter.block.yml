id: peach_frame_splitter
label: Frame Splitter
category: '[PEACH]/9 Receiver Stages'
flags: [python]

parameters:
-   id: lengths
    label: Lengths
    dtype: int_vector
    default: '[26, 26]'
-   id: vlen
    label: Vector Length
    dtype: int
    default: peach_link_0.n_rx

inputs:
-   label: frames
    domain: stream
    dtype: complex
    vlen: ${ vlen }

outputs:
-   label: share
    domain: stream
    dtype: complex
    vlen: ${ vlen }
    multiplicity: ${ __import__('gnuradio.peach').peach.companion.ports('len(lengths)', 'give more Lengths') }

asserts:
- ${ peach.companion.fit_defaults() }
- ${ peach.companion.check('len(lengths) >= 1',
    'Lengths is empty; give the number of items in each share.') }
- ${ peach.companion.within('vlen', 1) }

templates:
    imports: from gnuradio import peach
    make: peach.frame_splitter(lengths=${lengths}, vlen=${vlen})

documentation: |
    Cuts each frame into shares for other processes, and labels them so that a Frame Aligner finds them again.

    Input frames: with as many items as all shares have.
    Outputs share: one for each. Its first item has all of the frame's tags, and the tag share.

    Lengths: the items of each share.
    Vector Length: the values in an item.

file_format: 1
