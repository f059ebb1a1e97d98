_target_: null  # Minus the objective. Or name your own function of (solution, batch), as module.name.
