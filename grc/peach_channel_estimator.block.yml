id: peach_channel_estimator
label: Channel Estimator
category: '[PEACH]/6 Compare Estimators'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: peach_link_0
-   id: max_loss_db
    label: Max Loss (dB)
    dtype: real
    default: '0.05'
-   id: frames
    label: Frames per Link
    dtype: int
    default: '1000'
    hide: part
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
- ${ peach.companion.within('max_loss_db', 0) }
- ${ peach.companion.within('frames', 1) }

templates:
    imports: from gnuradio import peach
    make: peach.channel_estimator(link=${link}, max_loss_db=${max_loss_db}, frames=${frames}, background=${background})
    callbacks:
    - set_link(${link})
    - set_max_loss_db(${max_loss_db})

documentation: |
    Start with this one. It takes the cheapest estimator that stays within a stated loss of MMSE, and chooses again whenever the statistics change.

    Input Y: vec(Y), one item a frame. A tag named link changes the statistics at exactly that frame.
    Output H est (optional): the estimate of vec(H), with the input's tags. A frame with NaN or Inf comes out as NaN, with the tag bad_frame. If the statistics are learned or ask for a check, a tag mismatch lists the users whose frame contradicted them; a Function Probe can call mismatches.
    Message link (in): new statistics, as from peach.link_to_pmt. A malformed one, or one of another size, is logged and ignored.
    Message estimate (out): a PDU of each estimate, with frame, n_rx and n_tx.

    Link: the id of a Link variable.
    Max Loss (dB): how much more error than MMSE is allowed.
    Frames per Link: about how many frames pass between changes of the statistics. It weighs set-up against the cost of each frame.
    Rebuild in Background: a changed variable takes effect a little later, and its slider never waits.

file_format: 1
