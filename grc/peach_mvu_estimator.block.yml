id: peach_mvu_estimator
label: MVU Estimator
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

asserts:
- ${ peach.companion.check('link.n_pilots >= link.n_tx',
    '{link.n_pilots} pilots cannot separate {link.n_tx} users; set the Pilot Length of the Link to {link.n_tx} or more.') }

templates:
    imports: from gnuradio import peach
    make: peach.mvu_estimator(link=${link}, background=${background})
    callbacks:
    - set_link(${link})

documentation: |
    The minimum-variance unbiased estimate, which is least squares in white noise. It uses no channel statistics, and needs as many pilots as transmit antennas.

    Input Y: vec(Y), one item a frame. A tag named link changes the statistics at exactly that frame.
    Output H est (optional): the estimate of vec(H), with the input's tags. A frame with NaN or Inf comes out as NaN, with the tag bad_frame. If the statistics are learned or ask for a check, a tag mismatch lists the users whose frame contradicted them; a Function Probe can call mismatches.
    Message link (in): new statistics, as from peach.link_to_pmt. A malformed one, or one of another size, is logged and ignored.
    Message estimate (out): a PDU of each estimate, with frame, n_rx and n_tx.

    Link: the id of a Link variable.
    Rebuild in Background: a changed variable takes effect a little later, and its slider never waits.

file_format: 1
