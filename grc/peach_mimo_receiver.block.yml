id: peach_mimo_receiver
label: MIMO Receiver (Single Carrier)
category: '[PEACH]/1 Receive'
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
-   id: learn
    label: Learn Statistics
    dtype: bool
    default: 'True'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
-   id: method
    label: Combining
    dtype: string
    default: mmse
    options: [mmse, zf, mr]
    option_labels: [MMSE, Zero forcing, Maximum ratio]
-   id: estimator
    label: Estimator
    dtype: string
    default: auto
    options: [auto, least_squares, peach, wpeach, diagonalized, mmse, mvu]
    option_labels: [Automatic, Least squares, PEACH, W-PEACH, Diagonalized, MMSE, MVU]
    hide: ${ 'part' if estimator == 'auto' else 'none' }
-   id: degree
    label: Degree
    dtype: int
    default: '4'
    hide: ${ 'none' if estimator in ('peach', 'wpeach') else 'part' }
-   id: max_loss_db
    label: Max Loss (dB)
    dtype: real
    default: '0.05'
    hide: part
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
-   id: background
    label: Rebuild in Background
    category: '[PEACH]/1 Receive'
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: part

inputs:
-   label: rx
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx }

outputs:
-   label: data
    domain: stream
    dtype: complex
    vlen: ${ link.n_tx }
-   label: H est
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx * link.n_tx }
    optional: true
-   label: soft bits
    domain: stream
    dtype: float
    vlen: ${ link.n_tx }
    optional: true
-   id: report
    domain: message
    optional: true

asserts:
- ${ peach.companion.check('link.n_tx == frame.n_tx',
    'The Link has {link.n_tx} users, and the Frame {frame.n_tx}; build the Frame from this Link, or set its Tx Antennas to {frame.n_tx}.') }
- ${ peach.companion.check('frame.carriers == 1',
    'The Frame has {frame.carriers} carriers, and this block is for one; set its Kind to Single carrier, or use the OFDM Receiver.') }
- ${ peach.companion.listed('method') }
- ${ peach.companion.check("method != 'zf' or link.n_rx >= link.n_tx",
    'Zero forcing cannot separate {link.n_tx} users with {link.n_rx} antennas; choose MMSE, or give the Link more Rx Antennas.') }
- ${ peach.companion.listed('estimator') }
- ${ peach.companion.within('degree', 0, 1024) }
- ${ peach.companion.within('max_loss_db', 0) }
- ${ peach.companion.within('false_alarm', 1e-30, 0.1) }
- ${ peach.companion.within('sample_rate', 0) }
- ${ peach.companion.within('settling_time', 0, 10) }

templates:
    imports: from gnuradio import peach
    make: peach.mimo_receiver(link=${link}, frame=${frame}, learn=${learn}, method=${method}, max_loss_db=${max_loss_db}, false_alarm=${false_alarm}, sample_rate=${sample_rate}, background=${background}, estimator=${estimator}, degree=${degree}, settling_time=${settling_time})
    callbacks:
    - set_estimator(${estimator})
    - set_degree(${degree})
    - set_link(${link})

documentation: |
    The whole chain in one block: synchronizer, demodulator, covariance learner, channel estimator and combiner.

    Input rx: one sample for each antenna. A tag rx_time that jumps marks lost samples, and a new rx_freq a retune. A Function Probe can call lost_samples and load.
    Output data: one symbol for each user. The first of each frame has the Frame Synchronizer's tags, such as frame_start, rx_time and each user's present, user_frequency_offset and timing. It also has each user's sinr_db and decoded.
    Output H est (optional): vec(H) for each carrier of each frame, with the same tags.
    Output soft bits (optional): ln P(1) / P(0) of each bit, one float for each user, for a decoder of your own. The Frame must state its modulation.
    Message report (out): a dictionary of each frame's tags. A Function Probe can call frames, decoded_frames and dropped_frames.

    Link: gives the number of antennas and, without learning, the statistics. The Frame's pilots replace its own.
    Frame: the id of a Frame variable.
    Learn Statistics: learn them from the air, starting from least squares. A tag restart lists the users that changed in a frame.
    Combining: mmse, which allows for noise, interferers and the estimation error; zf, zero forcing; or mr, maximum ratio.
    Estimator: auto, which is ours; or for comparing, least_squares or the paper's peach, wpeach, diagonalized, mmse or mvu. Those take each carrier by itself, with the same statistics. It can change while running.
    Degree: of the polynomial of peach and wpeach.
    Max Loss (dB): how much more error than MMSE the channel estimate may have.
    False Alarm Rate: at most this chance that one sample starts a false frame, at any signal level.
    Sample Rate: in Hz, for rx_time and the load. A tag rx_rate replaces it, and 0 means unknown.
    Settling Time (s): after a retune, the samples of so long are left out. UHD's rx_freq comes before the radio has settled.
    Rebuild in Background: new statistics never hold up a live stream, but runs are no longer exactly reproducible.

file_format: 1
