_target_: torchbdris.architectures.Active
power: ???  # The surface's own budget, such as -10dBm.
noise: ???  # That of each element.
group_size: 1
max_gain: null  # Of the amplitude: 10, or 20dB.
