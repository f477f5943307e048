# Block copolymers (Ohta-Kawasaki)
#
# The long-range term stops the coarsening at a fixed length. An even mixture forms stripes, and an
# uneven one forms spots.
studies:
  copolymer:
    case:
      epsilon: 0.03
      n: 96
      flux: laplacian
      long_range: 100           # sigma, the strength of the long-range term
      initial: random
      t_end: 1
      accuracy_of: energy       # the kind of pattern matters here, not the place of each stripe
      accuracy: 1e-2
      snapshots: [0.02, 0.05, 0.2, 1]
    sweep:
      phi_a: [0, -0.3]          # the mean of phi
    analyses: [snapshots]
