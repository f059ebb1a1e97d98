title: Rate against the number of components
widths: [1, 2, 3, 5, 7]
group_sizes: [2, 4, 10, 20]
levels: [null, 16, 4, 2]  # One panel each. null stands for ideal parts.
largest: 5  # The largest level, times the reference impedance.
unless_given: {elements: 40, realisations: 24}  # The time grows with the number of components.
