# Walls
#
# A drop starts near the left side of the box. It stays round if the box is periodic. A no-flux wall
# acts as a mirror, so the drop merges with its image and meets the wall at a right angle.
studies:
  walls:
    case:
      epsilon: 0.05
      n: 64
      flux: laplacian
      initial: tanh((0.45 - hypot(x + 0.5, y))/(sqrt(2)*epsilon))
      t_end: 2
      snapshots: [0, 0.02, 0.2, 2]
    sweep:
      boundary: [periodic, no_flux]
    analyses: [snapshots]
