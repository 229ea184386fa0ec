id: peach_diagonalized_estimator
label: Diagonalized Estimator
category: '[PEACH]/6 Compare Estimators'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: peach_link_0
-   id: background
    label: Rebuild in Background
    category: '[PEACH]/6 Compare Estimators'
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: part

inputs:
-   label: Y
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx * link.n_pilots }
-   id: link
    domain: message
    optional: true

outputs:
-   label: H est
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx * link.n_tx }
    optional: true
-   id: estimate
    domain: message
    optional: true

templates:
    imports: from gnuradio import peach
    make: peach.diagonalized_estimator(link=${link}, background=${background})
    callbacks:
    - set_link(${link})

documentation: |
    Weighs each coefficient by its own variance and ignores all correlation. The cheapest estimator, and good at high SNR without contamination.

    Input Y: vec(Y), one item a frame. A tag named link changes the statistics at exactly that frame.
    Output H est (optional): the estimate of vec(H), with the input's tags. A frame with NaN or Inf comes out as NaN, with the tag bad_frame. If the statistics are learned or ask for a check, a tag mismatch lists the users whose frame contradicted them; a Function Probe can call mismatches.
    Message link (in): new statistics, as from peach.link_to_pmt. A malformed one, or one of another size, is logged and ignored.
    Message estimate (out): a PDU of each estimate, with frame, n_rx and n_tx.

    Link: the id of a Link variable.
    Rebuild in Background: a changed variable takes effect a little later, and its slider never waits.

file_format: 1
