# A threshold: the longest stable step
#
# Two bubbles merge, as in the paper's Example 2. `threshold` finds the step beyond which each
# ESI-SAV scheme no longer ends with `status: ok`. There BDF3 and BDF4 begin to oscillate, while the
# others all but freeze. A stable step need not be an accurate one, and the rings say so.
studies:
  stable_steps:
    case:
      epsilon: 0.02
      initial: >-
        1 - tanh((hypot(x - 0.4, y) - 0.36)/(sqrt(2)*epsilon))
        - tanh((hypot(x + 0.4, y) - 0.36)/(sqrt(2)*epsilon))
      t_end: 1
      dt: 4e-5
      verify: false
    sweep:
      scheme: [bdf1, cn, bdf2, bdf3, bdf4]
    analyses:
      - threshold: {key: dt, between: [4e-5, 0.1], where: stable, within: 0.02}
