"""Studies: parameter sweeps over a case, and the planning of their jobs.

`Config` reads the studies, and `Survey` finds which of their runs are on disk already. `Schedule`
groups the others into tasks and jobs, and `TaskRun` solves one task. `collect` and `analyse` then
write the tables and figures.
"""
