id: peach_file_pdu_source
label: File PDU Source
category: '[PEACH]/4 Read and Write Files'
flags: [python]

parameters:
-   id: file
    label: File
    dtype: file_open
    default: ''
-   id: packet_length
    label: Packet Length (bytes)
    dtype: int
    default: '1500'

outputs:
-   id: pdus
    domain: message

asserts:
- ${ peach.companion.within('packet_length', 1) }

templates:
    imports: from gnuradio import peach
    make: peach.file_pdu_source(file=${file}, packet_length=${packet_length})

documentation: |
    Sends a whole file as PDUs, and then ends. The stock way, through a tagged stream, leaves out the last short packet.

    Message pdus (out): the file's bytes, in order.

    File: any file of up to 256 MiB. All of it is queued at the start.
    Packet Length (bytes): of each PDU but the last.

file_format: 1
