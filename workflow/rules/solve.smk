# The checkpoint lies in an undeclared side folder, since Snakemake deletes outputs before a rerun.
# Exit status 3 means "diverged": that is a result, to be marked in the tables.
rule solve:
    input:
        initial_files,
    output:
        "results/{study}/runs/{run}.nc",
    log:
        "results/{study}/logs/{run}.log",
    benchmark:
        "results/{study}/benchmarks/{run}.tsv"
    group:
        run_group
    conda:
        ENVIRONMENT
    threads: run_threads
    resources:
        mem_mb=run_memory,
        runtime=run_minutes,
    params:
        case=case_text,
        initial_sha256=initial_checksum,
        numerics=numerics,
        checkpoint_seconds=checkpoint_seconds,
    shell:
        "nch run - -o {output:q} --set threads={threads}"
        " --set checkpoint_seconds={params.checkpoint_seconds}"
        " <<< {params.case:q} > {log:q} 2>&1 || test $? -eq 3"
