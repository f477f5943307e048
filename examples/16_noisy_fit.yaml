# Fitting noisy measurements
#
# Twenty experiments measured phi at one point, with 1% of noise. The table's column `experiment`
# gives each run its own rows. About 19 in 20 of the intervals hold the true values, which are a
# mobility of 2.5 and a kernel width of 0.07. One fit ends on a bound, and is marked.
studies:
  experiments:
    case:
      parameters: {experiment: 0}
      epsilon: 0.05
      delta: 0.06
      mobility: 2
      domain: [-1, 1]
      n: 128
      initial: 0.1*cos(4*pi*x) + 0.05*sin(3*pi*x)
      t_end: 0.03
      probes: {centre: {at: [0]}}
    sweep:
      experiment: {count: 20}
    analyses:
      - fit:
          keys: {mobility: [0.1, 10], delta: [0.03, 0.08]}
          data: data/centre.csv
