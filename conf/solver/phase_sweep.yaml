method: phase_sweep
tolerance: 1.0e-4
max_iterations: 200
start: null
starts: null
seed: ${seed}
reduced: true
