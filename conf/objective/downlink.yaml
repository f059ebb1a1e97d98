_target_: torchbdris.objectives.Downlink
users: null  # Each user's antennas. By default scenario.users if that is given, or else one user a row.
precoding: linear  # or dpc, zf, rzf
weights: null
utility: sum  # or maxmin, proportional
per_antenna: false  # Whether each transmit antenna has power / Nt.
