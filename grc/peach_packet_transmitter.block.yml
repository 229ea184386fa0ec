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

inputs:
-   id: in
    domain: message
    multiplicity: ${ frame.n_users }
    optional: true

outputs:
-   label: tx
    domain: stream
    dtype: complex
    vlen: ${ frame.n_tx }

asserts:
- ${ len(frame.payload_bytes) > 0 }

templates:
    imports: from gnuradio import peach
    make: peach.packet_transmitter(frame=${frame}, continuous=${continuous}, packets=${packets})

documentation: |
    Sends each user's PDUs in NR slots, or in a Frame with a Code Rate. The stream ends once the sources of the PDUs have ended and all is sent.

    Messages in0, in1 … (in, for a single user): each user's PDUs of bytes. Packets may have any length. A short one goes out with the next frame.
    Output tx: one sample for each layer. The first of each frame has the tag frame_start.

    Frame: the id of an NR Frame variable, or of a Frame variable with a Code Rate.
    Continuous: send padding while nothing is waiting. Otherwise it sends bursts, with UHD's tags tx_sob and tx_eob, and each closes with a frame of padding and one of silence.
    PDUs: packets, which are numbered, split and padded to fit; or each PDU as one transport block, filled up with zeros.

file_format: 1
