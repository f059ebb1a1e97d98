model: ???  # The path of a checkpoint.
