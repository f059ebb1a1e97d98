_target_: torchbdris.objectives.Uplink
users: null  # Each user's antennas. By default those of the scenario or the file, or else one user a transmit antenna.
