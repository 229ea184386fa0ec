id: peach_block_error_probe
label: Block Error Probe
category: '[PEACH]/Probes'
flags: [python, show_id]

parameters:
-   id: frame
    label: Frame
    dtype: raw
    default: peach_nr_frame_0
-   id: window
    label: Window (frames)
    dtype: int
    default: '0'
-   id: count_absent
    label: Count Absent Users
    dtype: bool
    default: 'True'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: part

inputs:
-   id: report
    domain: message

outputs:
-   id: bler
    domain: message
    optional: true

asserts:
- ${ window >= 0 }

templates:
    imports: from gnuradio import peach
    make: peach.block_error_probe(frame=${frame}, window=${window}, count_absent=${count_absent})

documentation: |
    Measures the share of each user's transport blocks that fail their CRC, in the frames that were found. A Function Probe can call block_error_rate and frames.

    Message report (in): a receiver's.
    Message bler (out): after each frame, a PDU of floats with each user's rate.

    Frame: the receiver's.
    Window (frames): measure over the last so many, or with 0 over all.
    Count Absent Users: a user whose pilots do not show has an error. Choose No if users fall silent on purpose.

file_format: 1
