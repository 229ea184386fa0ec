id: peach_frame_aligner
label: Frame Aligner
category: '[PEACH]/9 Receiver Stages'
flags: [python, show_id]

parameters:
-   id: lengths
    label: Lengths
    dtype: int_vector
    default: '[26, 26]'
-   id: first_vlen
    label: First Vector Length
    dtype: int
    default: peach_link_0.n_rx
-   id: other_vlen
    label: Other Vector Lengths
    dtype: int
    default: peach_link_0.n_rx
-   id: own
    label: Own Frames Only
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']

inputs:
-   label: first
    domain: stream
    dtype: complex
    vlen: ${ first_vlen }
-   label: other
    domain: stream
    dtype: complex
    vlen: ${ other_vlen }
    multiplicity: ${ __import__('gnuradio.peach').peach.companion.ports('len(lengths) - 1', 'give more Lengths') }

outputs:
-   label: first
    domain: stream
    dtype: complex
    vlen: ${ first_vlen }
-   label: other
    domain: stream
    dtype: complex
    vlen: ${ other_vlen }
    multiplicity: ${ __import__('gnuradio.peach').peach.companion.ports('len(lengths) - 1', 'give more Lengths') }

asserts:
- ${ peach.companion.fit_defaults() }
- ${ peach.companion.check('len(lengths) >= 2',
    'There is nothing to align with fewer than two streams; give two or more Lengths.') }

templates:
    imports: from gnuradio import peach
    make: peach.frame_aligner(lengths=${lengths}, vlens=[${first_vlen}] + [${other_vlen}] * (len(${lengths}) - 1), own=${own})

documentation: |
    Passes on the frames that arrive whole on all inputs, by the tags of a Frame Splitter. Put it behind streams from another process, which can then restart. A Function Probe can call frames and lost_frames.

    Inputs first and other: one stream for each of Lengths, with the splitter's tags. ZeroMQ blocks need Pass Tags at both ends.
    Outputs first and other: the same streams, in step.

    Lengths: the items of a frame in each stream.
    First Vector Length: the values in an item of the first stream.
    Other Vector Lengths: the values in an item of each other stream.
    Own Frames Only: take only frames that this process has split, and none that are still on their way from an earlier one.

file_format: 1
