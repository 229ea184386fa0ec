id: peach_nr_frame
label: NR Frame
category: '[PEACH]/2 Describe the Signal'
flags: [show_id, python]

parameters:
-   id: schedule
    label: Schedule
    dtype: enum
    default: shared
    options: [shared, apart, list, file, carrier]
    option_labels: [Users share all PRBs, Users on their own PRBs, A list of users, From a file, Grants in each slot]
-   id: users
    label: Users
    dtype: int
    default: '4'
    hide: ${ 'none' if schedule in ('shared', 'apart') else 'all' }
-   id: layers
    label: Layers a User
    dtype: int
    default: '1'
    hide: ${ 'part' if schedule in ('shared', 'apart') else 'all' }
-   id: prbs
    label: PRBs
    dtype: int
    default: '24'
    hide: ${ 'none' if schedule != 'file' else 'all' }
-   id: spacing_khz
    label: Spacing (kHz)
    dtype: enum
    default: '30'
    options: ['15', '30', '60']
    hide: ${ 'none' if schedule != 'file' else 'all' }
-   id: mcs_table
    label: MCS Table
    dtype: enum
    default: '1'
    options: ['1', '2', '3']
    option_labels: [1 (to 64-QAM), 2 (to 256-QAM), 3 (low efficiency)]
    hide: ${ 'part' if schedule in ('shared', 'apart') else 'all' }
-   id: mcs
    label: MCS
    dtype: int
    default: '14'
    hide: ${ 'none' if schedule in ('shared', 'apart') else 'all' }
-   id: dmrs_type
    label: DM-RS Type
    dtype: enum
    default: '1'
    options: ['1', '2']
    hide: ${ 'part' if schedule in ('shared', 'apart') else 'all' }
-   id: dmrs_length
    label: DM-RS Length
    dtype: enum
    default: '1'
    options: ['1', '2']
    option_labels: [Single, Double]
    hide: ${ 'part' if schedule in ('shared', 'apart') else 'all' }
-   id: dmrs_positions
    label: DM-RS Positions
    dtype: int_vector
    default: '[2, 11]'
    hide: ${ 'part' if schedule in ('shared', 'apart') else 'all' }
-   id: user_list
    label: User List
    dtype: raw
    default: "[{'rnti': 1, 'mcs': 14}]"
    hide: ${ 'none' if schedule == 'list' else 'all' }
-   id: slot
    label: First Slot
    dtype: int
    default: '0'
    hide: ${ 'part' if schedule != 'file' else 'all' }
-   id: fft_size
    label: FFT Size
    dtype: int
    default: '0'
    hide: ${ 'part' if schedule != 'file' else 'all' }
-   id: carrier_frequency
    label: Carrier Frequency
    dtype: real
    default: '0'
    hide: ${ 'part' if schedule != 'file' else 'all' }
-   id: first_crb
    label: First CRB
    dtype: int
    default: '0'
    hide: ${ 'part' if schedule != 'file' else 'all' }
-   id: file
    label: File
    dtype: file_open
    default: ''
    hide: ${ 'none' if schedule == 'file' else 'all' }
-   id: save_to
    label: Save To
    dtype: file_save
    default: ''
    hide: part

value: ${ peach.companion.value(peach.variable.build_nr_frame, locals()) }

templates:
    imports: from gnuradio import peach
    var_make: |-
        self.${id} = ${id} = peach.variable.saved(peach.variable.build_nr_frame({
            'schedule': '${schedule}', 'users': ${users}, 'layers': ${layers}, 'prbs': ${prbs},
            'spacing_khz': ${spacing_khz}, 'mcs_table': ${mcs_table}, 'mcs': ${mcs},
            'dmrs_type': ${dmrs_type}, 'dmrs_length': ${dmrs_length}, 'dmrs_positions': ${dmrs_positions},
            'user_list': ${user_list}, 'slot': ${slot}, 'fft_size': ${fft_size},
            'carrier_frequency': ${carrier_frequency}, 'first_crb': ${first_crb}, 'file': ${file},
        }), ${save_to})

documentation: |
    A carrier of the 5G NR uplink, and the users who send in every slot that has no grants of its own. The Packet Transmitter and Packet Receiver name this variable. Other blocks can use its n_tx, which counts all layers, its n_users and its sample_rate. It cannot change while running.

    Schedule: alike users with the RNTIs 1, 2 …, which share the band and take the DM-RS ports in turn, or each have an equal part of it; a User List; a File; or no users at all, for a cell whose grants come in each slot.
    Users: how many send in each slot.
    Layers a User: from 1 to 4. Shared PRBs hold 4 layers in all with DM-RS of type 1, and 6 with type 2; double symbols hold twice as many.
    PRBs: the width of the band, in resource blocks of 12 carriers; up to 275.
    Spacing (kHz): between the carriers.
    MCS Table: which of the tables of TS 38.214 the MCS is from.
    MCS: the index of the modulation and the code rate in that table.
    DM-RS Type: type 1 has two CDM groups on alternate carriers, and type 2 has three on pairs of carriers.
    DM-RS Length: one symbol at each position, or two.
    DM-RS Positions: the symbols of the slot, from 0, at which a DM-RS begins.
    User List: a dictionary for each user, with the keys of docs/nr.md.
    First Slot: the number that a transmitter begins with. A receiver finds the number by itself.
    FFT Size: a multiple of 128, which sets the sample rate. With 0 it is a power of two with 15% of the band to spare.
    Carrier Frequency: in Hz, at the centre of the band. Real NR radios turn each symbol by it, so give it for their signals.
    First CRB: the first resource block of the band above point A, from which the DM-RS counts.
    File: a frame file of the kind nr_pusch.
    Save To: write the frame to this file when the flowgraph starts, for gr-peach receive --frame.

file_format: 1
