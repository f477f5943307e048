# Counting domains
#
# `morphology` measures what formed. Here curvature shrinks three discs and a ring, until the smallest
# disc is gone, and leaves two stripes alone. In 3D it shrinks a ball. Shapes that cross a periodic
# wall count once. A disc or a ball adds 1 to the Euler number, and a ring or a stripe adds 0.
studies:
  shapes:
    case:
      parameters: {dimensions: 2}     # it only names the runs
      epsilon: 0.025
      kernel: local
      flux: allen_cahn
      t_end: 40
      snapshots: 9
    pair:
      dimensions: [2, 3]
      domain: [[[-1.5, 1.5], [-1, 1]], [[-0.6, 0.6], [-0.6, 0.6], [-0.6, 0.6]]]
      n: [[150, 100], 48]
      initial:                        # each is a tanh of the distance from the nearest interface
        - tanh(max(max(max(max(
            0.35 - hypot(1.5 - abs(x), y),
            0.3 - hypot(x + 0.15, y)),
            0.2 - hypot(x + 0.8, y - 0.2)),
            0.11 - abs(hypot(x + 0.7, 1 - abs(y)) - 0.41)),
            0.1 - abs(abs(x - 0.65) - 0.21))/(sqrt(2)*epsilon))
        - tanh((0.45 - sqrt((0.6 - abs(x))^2 + y^2 + z^2))/(sqrt(2)*epsilon))
    analyses: [morphology]
