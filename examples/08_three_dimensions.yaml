# Three dimensions
#
# A third pair of bounds in `domain` is all that it takes. The figure shows the box and its three
# middle planes; `nch export` writes a run for ParaView.
studies:
  box:
    case:
      epsilon: 0.05
      domain: [[0, 2], [0, 1.5], [0, 1]]
      n: [48, 36, 24]
      flux: laplacian
      initial: random
      t_end: 0.2
      snapshots: [0.04, 0.06, 0.1, 0.2]
    analyses: [snapshots]
