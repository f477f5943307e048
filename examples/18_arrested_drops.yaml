# Drops that a reaction arrests
#
# Without a reaction, large drops grow at the cost of small ones. A reaction that turns each phase
# into the other stops that at one size, which is smaller if the reaction is faster.
studies:
  drops:
    case:
      epsilon: 0.05
      n: 48
      flux: laplacian
      parameters: {rate: 0}
      source: -rate*(phi + 0.3)   # it keeps the mean of phi at -0.3
      initial: random
      phi_a: -0.3
      t_end: 1
      accuracy_of: energy         # the size of the drops matters here, not the place of each
      accuracy: 2e-2
      verify: true
      snapshots: [0.15, 0.4, 1]
    sweep:
      rate: [0, 8, 30]
    analyses: [snapshots]
