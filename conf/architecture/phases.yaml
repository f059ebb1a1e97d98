_target_: torchbdris.architectures.Phases
bits: null  # By default any phase.
amplitude: null  # true makes it depend on the phase; or give {low: 0.2, offset: 1.35, steepness: 1.6}.
states: null  # In place of those two, the reflections that an element can take, such as [0.9,-0.8+0.1j].
