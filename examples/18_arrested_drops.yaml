# Drops that a reaction arrests
#
# Without a reaction, large drops grow at the cost of small ones. A reaction that turns each phase
# into the other stops that at one size, which is smaller if the reaction is faster.
studies:
  drops:
    case:
      epsilon: 0.04
      n: 64
      flux: laplacian
      parameters: {rate: 0}
      source: -rate*(phi + 0.3)   # it keeps the mean of phi at -0.3
      initial: random
      phi_a: -0.3
      t_end: 2
      accuracy_of: energy         # the size of the drops matters here, not the place of each
      accuracy: 2e-2
      verify: true
      snapshots: [0.1, 0.5, 2]
    sweep:
      rate: [0, 10, 40]
    analyses: [snapshots]
