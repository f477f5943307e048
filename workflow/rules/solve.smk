# One long run, or a batch of short ones. The run files are not outputs of this rule, since
# Snakemake deletes those before a job and after a failure.
rule solve:
    input:
        _nchlib.inputs.of("solve"),
    output:
        temp(touch(_nchlib.outputs.receipt)),
    log:
        "results/{study}/logs/{run}.log",
    benchmark:
        "results/{study}/benchmarks/{run}.tsv"
    wildcard_constraints:
        **_nchlib.wildcards,
    conda:
        _nchlib.commands.environment
    threads: _nchlib.demands.solve_threads
    resources:
        mem_mb=_nchlib.demands.solve_memory,
        runtime=_nchlib.demands.solve_minutes,
        mpi=_nchlib.demands.slurm_launcher,
        tasks=_nchlib.demands.slurm_tasks,
        mem_mb_per_cpu=_nchlib.demands.slurm_memory_per_cpu,
    params:
        job=_nchlib.commands.solve,
    shell:
        "{params.job} solve {wildcards.study:q} {wildcards.run:q} > {log:q} 2>&1"


# Lets a run file be a target or an input. With no command, Snakemake leaves the file where it is.
rule run_file:
    input:
        _nchlib.inputs.of("run_file"),
    output:
        "results/{study}/runs/{run}.nc",
    wildcard_constraints:
        **_nchlib.wildcards,
