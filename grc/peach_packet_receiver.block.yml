id: peach_packet_receiver
label: Packet Receiver
category: '[PEACH]/1 Receive'
flags: [python]

parameters:
-   id: frame
    label: Frame
    dtype: raw
    default: peach_nr_frame_0
-   id: n_rx
    label: Rx Antennas
    dtype: int
    default: peach_link_0.n_rx
-   id: packets
    label: PDUs
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: [Packets, Transport blocks]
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
-   id: neighbours
    label: Neighbours
    dtype: raw
    default: '[]'
    hide: ${ 'none' if neighbours else 'part' }
-   id: grants
    label: Grants File
    dtype: file_open
    default: ''
    hide: ${ 'none' if grants else 'part' }
-   id: lead
    label: Prediction Lead
    category: '[PEACH]/1 Receive'
    dtype: int
    default: '0'
    hide: ${ 'none' if lead else 'part' }
-   id: predict
    label: Predict
    category: '[PEACH]/1 Receive'
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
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
    vlen: ${ n_rx }
-   id: grants
    domain: message
    optional: true

outputs:
-   label: data
    domain: stream
    dtype: complex
    vlen: ${ max(frame.n_tx, 1) }
    optional: true
-   label: H est
    domain: stream
    dtype: complex
    vlen: ${ n_rx * max(frame.n_tx, 1) }
    optional: true
-   label: soft bits
    domain: stream
    dtype: float
    vlen: ${ max(frame.n_users, 1) }
    optional: true
-   id: report
    domain: message
    optional: true
-   id: out
    domain: message
    multiplicity: ${ __import__('gnuradio.peach').peach.companion.ports('max(frame.n_users, 1)', 'give the frame more users') }
    optional: true
-   id: channels
    domain: message
    optional: true

asserts:
- ${ peach.companion.fit_defaults() }
- ${ peach.companion.within('lead', 0) }
- ${ peach.companion.check('len(frame.payload_bytes) > 0 or frame.n_tx == 0',
    'The Frame has no code to carry packets; give it a Modulation and a Code Rate, or use an NR Frame.') }
- ${ peach.companion.within('n_rx', 1) }
- ${ peach.companion.listed('method') }
- ${ peach.companion.listed('estimator') }
- ${ peach.companion.within('degree', 0, 1024) }
- ${ peach.companion.within('max_loss_db', 0) }
- ${ peach.companion.within('false_alarm', 1e-30, 0.1) }
- ${ peach.companion.within('sample_rate', 0) }
- ${ peach.companion.within('settling_time', 0, 10) }

templates:
    imports: from gnuradio import peach
    make: peach.packet_receiver(frame=${frame}, n_rx=${n_rx}, packets=${packets}, method=${method}, max_loss_db=${max_loss_db}, false_alarm=${false_alarm}, sample_rate=${sample_rate}, background=${background}, estimator=${estimator}, degree=${degree}, lead=${lead}, predict=${predict}, neighbours=${neighbours}, grants=${grants}, settling_time=${settling_time})
    callbacks:
    - set_estimator(${estimator})
    - set_degree(${degree})
    - set_lead(${lead})
    - set_predict(${predict})
    - set_neighbours(${neighbours})

documentation: |
    The whole receiver for NR slots, or for a Frame with a Code Rate: from the samples of an array to each user's PDUs. It learns all statistics from the air. With the built-in frame gnuradio it receives the stock OFDM Transmitter, and sequence is the header's number.

    Input rx: one sample for each antenna. A tag rx_time that jumps marks lost samples, and a new rx_freq a retune. A Function Probe can call lost_samples and load.
    Message grants (in): for NR, a dictionary or its JSON text, ahead of that slot's samples: one grant with its slot, or a slot with its list of grants. One that is wrong or late is logged and skipped. A Function Probe can call skipped_grants and missed_slots. Such slots give transport blocks, by the port of the user with their RNTI or else the first, and nothing on the stream outputs.
    Messages out0, out1 …: each user's PDUs, with user, sequence and sinr_db. What fails its CRC is never delivered, and shows as a gap in sequence. A Function Probe can call delivered_packets and lost_packets.
    Message channels (out): after each frame, the channels for a Precoding Transmitter. Nothing is predicted unless it is connected.
    Message report (out): a dictionary of each frame's tags, for the Block Error Probe. Its decoded is each user's CRC.
    Output data (optional): one symbol for each layer. A user with a shorter NR allocation is filled up with zeros.
    Output H est (optional): vec(H) for each carrier of each frame, at its first symbol.
    Output soft bits (optional): ln P(1) / P(0) of each coded bit, descrambled, one float for each user. Connect the outputs from the top, with a Null Sink on those that you skip.

    Frame: the id of an NR Frame variable, or of a Frame variable with a Code Rate.
    Rx Antennas: how many the array has.
    PDUs: the packets of a Packet Transmitter; or each transport block as it is, as a phone's must be taken. Those also have rnti, sfn, slot and harq_id.
    Combining: mmse, which allows for noise, interferers and the estimation error; zf, zero forcing; or mr, maximum ratio.
    Estimator: auto, which is ours; or for comparing, least_squares or the paper's peach, wpeach, diagonalized, mmse or mvu. Those take each carrier by itself, with the same statistics. It can change while running.
    Degree: of the polynomial of peach and wpeach.
    Neighbours: for NR, the id of another cell's NR Frame, or a list of its users' grants. They are estimated and nulled, but not decoded. It can change while running.
    Grants File: for NR, the grants of a whole recording: our JSON lines, Aerial's records or srsRAN's debug log.
    Prediction Lead: samples from the end of a frame to the middle of the downlink frame that follows it. It can change while running.
    Predict: whether to predict the channels for then, or to hold the last estimate. It can change while running.
    Max Loss (dB): how much more error than MMSE the channel estimate may have.
    False Alarm Rate: at most this chance that one sample starts a false frame, at any signal level.
    Sample Rate: in Hz, for rx_time and the load. A tag rx_rate replaces it, and 0 means unknown.
    Settling Time (s): after a retune, the samples of so long are left out. UHD's rx_freq comes before the radio has settled.
    Rebuild in Background: new statistics are fitted beside a live stream unless a frame contradicts the old ones, but runs are no longer exactly reproducible.

file_format: 1
