# A phase diagram
#
# `map` draws a result over two swept keys: here the last field of the Ohta-Kawasaki model, and then
# its Euler number, which counts spots less holes. About the uniform state of mean m, a wave k grows
# at the rate k²(1 - 3m² - ε²k²) - σ. So patterns form below the edge σ = (1 - 3m²)²/(4ε²), which is
# 27, 53, 77, 94 and 100 in these columns: spots in an uneven mixture, and stripes in an even one.
studies:
  phases:
    case:
      epsilon: 0.05
      n: 64
      kernel: local
      flux: laplacian
      initial: random
      t_end: 2
      accuracy_of: energy       # the kind of pattern matters here, not the place of each stripe
      accuracy: 1e-2
    sweep:
      phi_a: [-0.4, -0.3, -0.2, -0.1, 0]    # the mean m
      long_range: [12, 36, 60, 84, 108]     # sigma
    analyses:
      - map: {value: phi}
      - map: {value: euler, name: euler}
