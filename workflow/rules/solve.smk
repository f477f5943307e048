# One long run, or a batch of short ones. The run files are not outputs of this rule, since
# Snakemake deletes those before a job and after a failure.
rule solve:
    input:
        solve_inputs,
    output:
        temp(touch(RECEIPT)),
    log:
        "results/{study}/logs/{run}.log",
    benchmark:
        "results/{study}/benchmarks/{run}.tsv"
    conda:
        ENVIRONMENT
    threads: run_threads
    resources:
        mem_mb=run_memory,
        runtime=run_minutes,
        mpi=slurm_launcher,
        tasks=slurm_tasks,
        mem_mb_per_cpu=slurm_memory_per_cpu,
    params:
        command=solve_command,
    shell:
        "{params.command} {wildcards.study:q} {wildcards.run:q} > {log:q} 2>&1"


# Lets a run file be a target or an input. With no command, Snakemake leaves the file where it is.
rule run_file:
    input:
        run_file_inputs,
    output:
        RUN_FILE,
