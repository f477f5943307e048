# yaml-language-server: $schema=schema.json
#
#   nch check config/config.yaml    validate, and estimate the costs
#   snakemake --cores 2             run; tables and figures appear in results/<study>/
#   nch status                      see how the runs are doing
#   nch schema --markdown           list every key
plugins: [plugin.py]                  # your own kernels, schemes and analyses

studies:
  separation:
    case:                             # what all the runs share
      epsilon: 0.04                   # interface parameter
      flux: nonlocal                  # phi_t = -M L mu. Most papers have M Laplacian(mu) there,
                                      # which is `flux: laplacian` and gives other results
      n: auto                         # or the number of cells along each axis of [-1, 1]^2
      initial: random                 # or a formula in x and y, or a file such as field.csv
      random_cells: 40                # the grid on which `random` is drawn, whatever n is
      t_end: 1
      accuracy: 1e-3                  # chooses n and the steps, unless you give them
      snapshots: [0, 0.02, 0.1, 1]
    sweep:                            # a run for every combination
      delta: [0.04, 0.05]             # kernel width
      seed: {count: 2}                # 0 and 1; also {linear: [a, b, n]}, {geometric: [a, b, n]}
    analyses: [snapshots, energy]

  convergence:
    case:
      epsilon: sqrt(0.1)              # numbers may be arithmetic
      flux: nonlocal                  # or laplacian, as above
      n: 32
      initial: 0.8*sin(pi*x)*sin(pi*y)
      t_end: 0.05
      verify: false                   # the table measures the errors
    sweep:
      scheme: [bdf2, bdf4]
      steps: [32, 64, 128, 256]
    analyses: [convergence]
