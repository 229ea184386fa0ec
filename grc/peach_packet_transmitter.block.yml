id: peach_packet_transmitter
label: Packet Transmitter
category: '[PEACH]/Framing'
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

inputs:
-   id: in
    domain: message
    multiplicity: ${ max(frame.n_users, 1) }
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
- ${ len(frame.payload_bytes) > 0 or frame.n_tx == 0 }

templates:
    imports: from gnuradio import peach
    make: peach.packet_transmitter(frame=${frame}, continuous=${continuous}, packets=${packets}, scheduled=${scheduled}, grants=${grants})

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

file_format: 1
