id: peach_packet_transmitter
label: Packet Transmitter
category: '[PEACH]/3 Send Packets and Pilots'
flags: [python]

parameters:
-   id: frame
    label: Frame
    dtype: raw
    default: peach_nr_frame_0
-   id: continuous
    label: Continuous
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
-   id: packets
    label: PDUs
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: [Packets, Transport blocks]
-   id: scheduled
    label: Scheduled
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: ${ 'none' if scheduled else 'part' }
-   id: grants
    label: Grants File
    dtype: file_open
    default: ''
    hide: ${ 'none' if grants else 'part' }
-   id: radio
    label: Time Bursts By
    dtype: name
    default: ''
    hide: ${ 'none' if radio else 'part' }
-   id: sample_rate
    label: Sample Rate (Hz)
    dtype: real
    default: '0'
    hide: ${ 'none' if radio else 'all' }
-   id: lead_time
    label: Lead Time (s)
    dtype: real
    default: '0.05'
    hide: ${ 'none' if radio else 'all' }

inputs:
-   id: in
    domain: message
    multiplicity: ${ __import__('gnuradio.peach').peach.companion.ports('max(frame.n_users, 1)', 'give the frame more users') }
    optional: true
-   id: grants
    domain: message
    optional: true

outputs:
-   label: tx
    domain: stream
    dtype: complex
    vlen: ${ max(frame.n_tx, 1) }

asserts:
- ${ peach.companion.fit_defaults() }
- ${ peach.companion.check('len(frame.payload_bytes) > 0 or frame.n_tx == 0',
    'The Frame has no code to carry packets; give it a Modulation and a Code Rate, or use an NR Frame.') }
- ${ peach.companion.names_a_block('radio') }
- ${ peach.companion.check('not radio or sample_rate >= 1 or sample_rate == 0 and hasattr(frame, "sample_rate")',
    'Timed bursts must know how long they last; set the Sample Rate to that of the radio.') }
- ${ peach.companion.within('lead_time', 0) }

templates:
    imports: from gnuradio import peach
    make: |-
        peach.packet_transmitter(frame=${frame}, continuous=${continuous}, packets=${packets}, scheduled=${scheduled}, grants=${grants}, clock=${'lambda: self.%s.get_time_now().get_real_secs()' % radio if radio else None}, sample_rate=${sample_rate}, lead_time=${lead_time})

documentation: |
    Sends each user's PDUs in NR slots, or in a Frame with a Code Rate. The stream ends once the sources of the PDUs have ended and all is sent.

    Messages in0, in1 … (in, for a single user): each user's PDUs of bytes. Packets may have any length. A short one goes out with the next frame.
    Message grants (in): a dictionary or its JSON text: one grant with its slot, or a slot with its list of grants. One that is wrong or late is logged and skipped, and skipped_grants counts it.
    Output tx: one sample for each layer. The first of each frame has the tag frame_start.

    Frame: the id of an NR Frame variable, or of a Frame variable with a Code Rate.
    Continuous: send padding while nothing is waiting. Otherwise it sends bursts, with UHD's tags tx_sob and tx_eob, and each closes with a frame of padding and one of silence.
    PDUs: packets, which are numbered, split and padded to fit; or each PDU as one transport block, filled up with zeros.
    Scheduled: for NR, send only as grants say, with silence in the slots between. The frame's users give each RNTI its port and its layers. A frame without users is always scheduled, and sums all on one layer. PDUs are then transport blocks, and a long one goes on in the user's next blocks.
    Grants File: send the slots of this file, and then end. That implies Scheduled.
    Time Bursts By: the id of a UHD USRP Sink. Each burst then has a tx_time on that radio's clock, so that all its channels and devices start together. Leave it empty to send bursts as they arrive.
    Sample Rate: the radio's, for timed bursts. With 0 it is the NR Frame's.
    Lead Time: how long a timed burst has to reach the radio, which drops one that comes late.

file_format: 1
