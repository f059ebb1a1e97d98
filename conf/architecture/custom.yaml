_target_: torchbdris.architectures.Custom
function:
  _target_: ???  # Yours, as module.name.
  _partial_: true
count: ???  # How many real parameters it takes.
