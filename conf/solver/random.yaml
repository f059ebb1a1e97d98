method: random
seed: ${seed}
