# Fitting keys to data
#
# Another solver made the energy curve in `data/energy.csv`, with a mobility of 2.5 and a kernel
# width of 0.07. `fit` starts from the values in the case, and finds those two again.
studies:
  calibration:
    case:
      epsilon: 0.05
      delta: 0.04
      mobility: 1
      domain: [-1, 1]
      n: 128
      initial: 0.1*cos(4*pi*x) + 0.05*sin(3*pi*x)
      t_end: 0.03
    analyses:
      - fit:
          keys: {mobility: [0.1, 10], delta: [0.03, 0.08]}
          data: data/energy.csv
