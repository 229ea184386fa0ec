id: peach_block_error_probe
label: Block Error Probe
category: '[PEACH]/7 Measure Errors'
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
-   id: count_missed
    label: Count Missed Frames
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']

inputs:
-   id: report
    domain: message

outputs:
-   id: bler
    domain: message
    optional: true

asserts:
- ${ peach.companion.fit_defaults() }
- ${ peach.companion.within('window', 0) }

templates:
    imports: from gnuradio import peach
    make: peach.block_error_probe(frame=${frame}, window=${window}, count_absent=${count_absent}, count_missed=${count_missed})

documentation: |
    Measures the share of each user's transport blocks that fail their CRC. A Function Probe can call block_error_rate and frames.

    Message report (in): from a receiver's report port.
    Message bler (out): after each frame, a PDU of floats with each user's rate.

    Frame: the id of the receiver's frame variable.
    Window (frames): measure over the last so many, or with 0 over all.
    Count Absent Users: a user whose pilots do not show has an error. Choose No if users fall silent on purpose.
    Count Missed Frames: each frame that would fit between two that were found is an error for all users. Choose Yes if the transmitter never pauses; with No, frames that are not found do not show.

file_format: 1
