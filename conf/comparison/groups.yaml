title: Rate against circuit complexity
parameter: group_size
values: [1, 2, 4, 5, 10, 20, 25, 50, 100]
methods:
  BD-RIS, default solver: fast
  BD-RIS, paper's algorithm: mm
  BD-RIS, low complexity: low_complexity
