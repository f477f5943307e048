# The width of the kernel
#
# The same random mixture separates under three Gaussian kernels. A wider kernel gives sharper
# interfaces. The separation takes about as long under all three, but the patterns then drift apart.
studies:
  widths:
    case:
      epsilon: 0.04
      n: 128
      flux: nonlocal
      initial: random
      t_end: 0.5
      snapshots: [0.03, 0.05, 0.1, 0.5]
    sweep:
      delta: [0.02, 0.04, 0.06]
    analyses: [snapshots]
