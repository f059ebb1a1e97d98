# Arguments of the Lightning Trainer. Add others with +trainer.<name>=<value>.
max_epochs: 30
devices: 1
gradient_clip_val: 0.1
