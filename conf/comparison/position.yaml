title: Rate against surface position
unless_given: {scenario: published}  # As the paper's authors simulated it.
parameter: surface_x
label: Surface position $x$ (m)
values: [10, 20, 30, 40, 50, 60, 70, 80, 90, 100]
