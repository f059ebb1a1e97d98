title: Rate against circuit complexity
unless_given: {scenario: published}  # As the paper's authors simulated it.
parameter: group_size  # Without values, every size that divides M.
methods:
  BD-RIS, default solver: fast
  BD-RIS, paper's algorithm: mm
  BD-RIS, low complexity: low_complexity
