# A threshold: the critical nucleus
#
# The tilt favours phi = 1, so a large nucleus of that phase grows, while a small one shrinks by its
# curvature. `threshold` finds the radius between the two by bisection. For a sharp interface it is
# epsilon / (sqrt(2) tilt), which is 0.354, 0.283, 0.236 and 0.177 here.
studies:
  nucleus:
    case:
      parameters: {radius: 0.3, tilt: 0.05}
      epsilon: 0.02
      domain: [[0, 0.6], [0, 0.6]]    # a quarter of the nucleus, which the walls mirror
      boundary: no_flux
      n: 48
      kernel: local
      flux: allen_cahn
      potential: (phi^2 - 1)^2/4 - tilt*(phi - phi^3/3)
      initial: tanh((radius - hypot(x, y))/(sqrt(2)*epsilon))
      t_end: 100
      probes: {rim: {at: [radius, 0]}}    # phi where the interface began
    sweep:
      tilt: [0.04, 0.05, 0.06, 0.08]
    analyses:
      - threshold: {key: radius, between: [0.1, 0.45], where: rim > 0}
