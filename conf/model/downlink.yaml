_target_: torchbdris.nn.GraphSolver
layers: 12
group_size: null
width: 48
