_target_: torchbdris.nn.GraphSolver
layers: 10
group_size: null
width: 48
