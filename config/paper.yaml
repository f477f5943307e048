# yaml-language-server: $schema=schema.json
#
# The paper at full size: `make paper`. The dense solver needs 1.2 GB a run, and most of the time.
studies:
  # Example 1 and Table 3. The periodic operator reproduces the paper's Crank-Nicolson errors.
  paper_convergence:
    case: &example1
      epsilon: sqrt(0.1)
      initial: 0.8*sin(pi*x)*sin(pi*y)
      t_end: 0.05
      relax: false
      energy_scale: 1e4
      verify: false
    sweep: &refinement
      scheme: [bdf1, cn, bdf2, bdf3, bdf4]
      steps: {geometric: [8, 1024, 8]}
    analyses:
      - convergence: {compare: paper}
      - work_precision
      - kernel

  # The same with the operator as the paper prints it.
  paper_convergence_truncated:
    case: {<<: *example1, boundary: truncated}
    sweep: *refinement
    analyses:
      - convergence: {compare: paper}

  # Tables 1 and 2.
  paper_solvers:
    case: *example1
    sweep:
      scheme: [bdf1, cn]
      steps: {geometric: [8, 512, 7]}
    pair:
      solver: [direct, cg, fft]
      boundary: [truncated, truncated, periodic]
    analyses:
      - timing: {compare: paper}

  paper_grid_cost:
    case: {<<: *example1, scheme: cn, steps: 64, threads: 1}
    sweep:
      - {solver: direct, n: [25, 50, 70, 100], boundary: truncated}
      - {solver: cg, n: [25, 50, 100, 200, 400], boundary: truncated}
      - {solver: fft, n: [25, 50, 100, 200, 400], boundary: periodic}
    analyses: [timing]

  # Example 2, by BDF3 at a quarter of the paper's step.
  paper_bubbles:
    case: &example2
      epsilon: 0.02
      initial: >-
        1 - tanh((sqrt((x - 0.4)^2 + y^2) - 0.36)/(sqrt(2)*epsilon))
        - tanh((sqrt((x + 0.4)^2 + y^2) - 0.36)/(sqrt(2)*epsilon))
      scheme: bdf3
      dt: 2.5e-4
      t_end: 10
      snapshots: [0, 0.1, 0.6, 1, 5, 10]
    analyses: [snapshots, energy]

  # Example 2 without relaxation. BDF3 at 1e-3 is the run as printed.
  paper_stability:
    case: {<<: *example2, snapshots: 2, relax: false, energy_scale: 100, verify: false}
    sweep:
      scheme: [bdf2, bdf3, bdf4]
      dt: [1e-3, 2.5e-4, 1e-4]
    analyses: [stability]

  # Example 3, each mixture run to its steady state. The paper's step is too long for the fast
  # separation at the start, so these two runs are doubtful, and say so.
  paper_mixtures:
    case: &example3
      epsilon: 0.02
      initial: random
      accept: space_error  # the paper's grid is part of the example
      dt: 1e-3
      t_end: 2000
      steady_tol: 1e-9
      snapshots: [0, 0.2, 1, 8, 15]
    pair: &mixtures
      phi_a: [0, 0.1]
      phi_b: [0.1, 0.001]
    analyses: [snapshots, energy]

  paper_mixtures_verified:
    case: {<<: *example3, dt: none}
    pair: *mixtures
    analyses: [snapshots]

  paper_mixtures_over_seeds:
    case: {<<: *example3, n: 120, dt: none, scheme: implicit, tol: 1e-4, accuracy_of: energy}
    sweep:
      delta: [0.02, 0.025, 0.03]
      seed: {count: 8}
    pair: *mixtures
    analyses: [energy]
