title: Convergence, each method towards the best surface of its own architecture
unless_given: {scenario: published}  # As the paper's authors simulated it.
iterations: [0, 1, 2, 3, 4, 5, 7, 10, 20, 50, 100]
methods:
  BD-RIS, default solver: fast
  BD-RIS, paper's algorithm: mm
  BD-RIS, phase sweep: phase_sweep
  Diagonal RIS, element-wise: elementwise
