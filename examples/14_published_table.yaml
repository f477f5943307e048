# A published table of errors
#
# `compare` sets published errors beside ours: here those of the first-order and the Crank-Nicolson
# SAV scheme on a manufactured solution. A plugin has both, with their shift of 20 under the root.
# The second begins with one first-order step, as its source does. `convergence_wide.tex` is the
# table as a paper prints it.
plugins: [data/shifted_sav.py]
studies:
  published:
    case:
      parameters: {shift: 20}
      domain: [[0, 2*pi], [0, 4*pi]]
      n: [64, 128]
      kernel: local
      epsilon: 0.1
      mobility: 0.01
      beta: 3
      exact: sin(x)*sin(y)*exp(-t)
      source: manufactured
      t_end: 0.36
      start: lower_order
      verify: false             # the table measures the errors
    sweep:
      scheme: [sav_1, sav_2]
      dt: [1.6e-3, 8e-4, 4e-4]
    analyses:
      - convergence: {compare: data/sav_errors.csv}
