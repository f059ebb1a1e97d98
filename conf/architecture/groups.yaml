_target_: torchbdris.architectures.Groups
sizes: null  # One size, unequal ones such as [8,4], or each group's elements. By default fully connected.
reciprocal: true
