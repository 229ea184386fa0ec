id: peach_frame_modulator
label: Frame Modulator
category: '[PEACH]/3 Send Packets and Pilots'
flags: [python]

parameters:
-   id: frame
    label: Frame
    dtype: raw
    default: peach_frame_0

inputs:
-   label: data
    domain: stream
    dtype: complex
    vlen: ${ frame.n_tx }
    optional: ${ getattr(frame, 'data_length', 1) == 0 }

outputs:
-   label: tx
    domain: stream
    dtype: complex
    vlen: ${ frame.n_tx }

templates:
    imports: from gnuradio import peach
    make: peach.frame_modulator(frame=${frame})

documentation: |
    Builds single-carrier or OFDM frames around data. Data that does not fill a last frame is not sent.

    Input data: one unit-power symbol for each user. With 0 Data Symbols it is not read, and frames of pilots only repeat without end.
    Output tx: one sample for each user. The first of each frame has the tag frame_start, whose value is the frame number.

    Frame: the id of a Frame variable.

file_format: 1
