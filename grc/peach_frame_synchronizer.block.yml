id: peach_frame_synchronizer
label: Frame Synchronizer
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
-   id: false_alarm
    label: False Alarm Rate
    dtype: real
    default: 1e-10
    hide: part
-   id: sample_rate
    label: Sample Rate
    dtype: real
    default: '0'
    hide: part
-   id: settling_time
    label: Settling Time (s)
    dtype: real
    default: '0'
    hide: ${ 'none' if settling_time else 'part' }

inputs:
-   label: rx
    domain: stream
    dtype: complex
    vlen: ${ n_rx }

outputs:
-   label: frames
    domain: stream
    dtype: complex
    vlen: ${ n_rx }

asserts:
- ${ peach.companion.fit_defaults() }
- ${ peach.companion.within('n_rx', 1) }
- ${ peach.companion.within('false_alarm', 1e-30, 0.1) }
- ${ peach.companion.within('sample_rate', 0) }
- ${ peach.companion.within('settling_time', 0, 10) }

templates:
    imports: from gnuradio import peach
    make: peach.frame_synchronizer(frame=${frame}, n_rx=${n_rx}, false_alarm=${false_alarm}, sample_rate=${sample_rate}, settling_time=${settling_time})

documentation: |
    Finds the preamble across all antennas together, removes DC and the common carrier offset, and passes on whole frames. A frame with lost samples is dropped.

    Input rx: one sample for each antenna. A tag rx_time that jumps marks lost samples, and a new rx_freq a retune. A Function Probe can call lost_samples and load.
    Output frames: back to back. The first sample has the tags frame_start (the count of frames before it), sample_offset (its place in the input), frequency_offset (cycles a sample), noise (the power of noise and interference at each antenna), each user's present, user_frequency_offset and timing, and rx_time and rx_freq if the input has them.

    Frame: the id of a Frame variable.
    Rx Antennas: the number of receive antennas.
    False Alarm Rate: at most this chance that one sample starts a false frame, at any signal level.
    Sample Rate: in Hz, for rx_time and the load. A tag rx_rate replaces it, and 0 means unknown.
    Settling Time (s): after a retune, the samples of so long are left out. UHD's rx_freq comes before the radio has settled.

file_format: 1
