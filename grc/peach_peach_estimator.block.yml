id: peach_peach_estimator
label: PEACH Estimator
category: '[PEACH]/6 Compare Estimators'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: peach_link_0
-   id: degree
    label: Degree
    dtype: int
    default: '4'
-   id: alpha
    label: Alpha
    dtype: raw
    default: '''lanczos'''
    options: ['''lanczos''', '''exact''', '''gershgorin''', '''trace''']
    option_labels: [Lanczos, Exact, Gershgorin, Trace]
    hide: part
-   id: per_user
    label: Per User
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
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
- ${ peach.companion.within('degree', 0, 1024) }

templates:
    imports: from gnuradio import peach
    make: peach.peach_estimator(link=${link}, degree=${degree}, alpha=${alpha}, background=${background}, per_user=${per_user})
    callbacks:
    - set_link(${link})
    - set_degree(${degree})

documentation: |
    The MMSE estimate with its inverse replaced by a truncated series. W-PEACH is better at the same cost for each frame.

    Input Y: vec(Y), one item a frame. A tag named link changes the statistics at exactly that frame.
    Output H est (optional): the estimate of vec(H), with the input's tags. A frame with NaN or Inf comes out as NaN, with the tag bad_frame. If the statistics are learned or ask for a check, a tag mismatch lists the users whose frame contradicted them; a Function Probe can call mismatches.
    Message link (in): new statistics, as from peach.link_to_pmt. A malformed one, or one of another size, is logged and ignored.
    Message estimate (out): a PDU of each estimate, with frame, n_rx and n_tx.

    Link: the id of a Link variable.
    Degree: the polynomial degree L. Each one costs a product with the covariance.
    Alpha: how the series' step is chosen, or a number below 2 over the largest eigenvalue.
    Per User: a polynomial for each user, in place of the paper's one for all. Use it when the users' powers differ. It ignores correlation between users.
    Rebuild in Background: a changed variable takes effect a little later, and its slider never waits.

file_format: 1
