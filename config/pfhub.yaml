# yaml-language-server: $schema=schema.json
#
# PFHub's benchmarks of the Allen-Cahn equation, from their specifications in usnistgov/pfhub:
#   snakemake --cores 2 --configfile config/pfhub.yaml
studies:
  # 7a, with its published source. The walls in y are no_flux in place of its fixed values, which
  # the solution meets there to 2e-5.
  pfhub_7a:
    case:
      parameters: {kappa: 0.0004, A1: 0.0075, B1: 8*pi, A2: 0.03, B2: 22*pi, C2: 0.0625*pi}
      epsilon: sqrt(kappa)
      kernel: local
      flux: allen_cahn
      potential: phi^2*(1 - phi)^2
      domain: [[0, 1], [0, 0.5]]
      boundary: [periodic, no_flux]
      exact: (1 - tanh((y - 1/4 - A1*t*sin(B1*x) - A2*sin(B2*x + C2*t))/sqrt(2*kappa)))/2
      source: >-
        sech((y - 1/4 - A1*t*sin(B1*x) - A2*sin(B2*x + C2*t))/sqrt(2*kappa))^2/(4*sqrt(kappa))
        * (-2*sqrt(kappa)*tanh((y - 1/4 - A1*t*sin(B1*x) - A2*sin(B2*x + C2*t))/sqrt(2*kappa))
        * (A1*B1*t*cos(B1*x) + A2*B2*cos(B2*x + C2*t))^2
        + sqrt(2)*(A1*sin(B1*x) + A2*C2*cos(B2*x + C2*t)
        + kappa*(A1*B1^2*t*sin(B1*x) + A2*B2^2*sin(B2*x + C2*t))))
      t_end: 8
      accuracy: 1e-6
      accept: space_error  # it is what the table measures
    sweep:
      n: [[50, 25], [70, 35], [100, 50], [140, 70], [200, 100]]
    analyses: [space_convergence]

  # 8a: a nucleus just under, at and just over the critical radius of 5.
  pfhub_8a:
    case:
      parameters: {ratio: 1}
      epsilon: 1
      kernel: local
      flux: allen_cahn
      potential: phi^2*(1 - phi)^2 - sqrt(2)/30*phi^3*(10 - 15*phi + 6*phi^2)
      domain: [[-50, 50], [-50, 50]]
      boundary: no_flux
      n: 160
      initial: (1 - tanh((hypot(x, y) - 5*ratio)/sqrt(2)))/2
      t_end: 200
      snapshots: [0, 50, 100, 200]
      probes: {solid: {mean: phi}, centre: {at: [0, 0]}}
      events: {gone: centre < 0.5}
    sweep:
      ratio: [0.99, 1, 1.01]
    analyses: [probes, energy]
