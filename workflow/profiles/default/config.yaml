# Snakemake applies this profile by itself, here and on a cluster.
keep-going: true
rerun-incomplete: true
show-failed-logs: true
# Otherwise every waiting job is weighed each time one ends, and a sweep's time grows as its square.
scheduler: greedy
scheduler-subsample: 16
