# Convergence in time
#
# A manufactured source makes `exact` the solution, so each run's error is known. The analysis
# writes the errors and rates as a table, and draws them: BDFk converges with order k.
studies:
  orders:
    case:
      epsilon: 0.3
      n: 32
      flux: nonlocal
      exact: 0.5*cos(3*t)*cos(pi*x)*cos(pi*y)
      source: manufactured
      t_end: 0.2
      verify: false             # the table measures the errors
    sweep:
      scheme: [bdf1, bdf2, bdf3, bdf4]
      steps: [32, 64, 128, 256]
    analyses: [convergence]
