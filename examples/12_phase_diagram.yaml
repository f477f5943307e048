# A phase diagram
#
# `map` draws a result over two swept keys: here the last field of the Ohta-Kawasaki model, and then
# its Euler number, which counts spots less holes. About the uniform state of mean m, a wave k grows
# at the rate k²(1 - 3m² - ε²k²) - σ. So patterns form below the edge σ = (1 - 3m²)²/(4ε²), which is
# 100, 94, 77, 53 and 27 in these five columns: stripes in an even mixture, and spots in an uneven one.
studies:
  phases:
    case:
      epsilon: 0.05
      n: 48
      kernel: local
      flux: laplacian
      initial: random
      t_end: 2
      accuracy_of: energy       # the kind of pattern matters here, not the place of each stripe
      accuracy: 1e-2
    sweep:
      phi_a: [0, -0.1, -0.2, -0.3, -0.4]    # the mean m
      long_range: [12, 36, 60, 84, 108]     # sigma
    analyses:
      - map: {value: phi}
      - map: {value: euler, name: euler}
