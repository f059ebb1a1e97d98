_target_: torchbdris.objectives.Uplink
users: null  # Each user's antennas. By default scenario.users if that is given, or else one user a transmit antenna.
