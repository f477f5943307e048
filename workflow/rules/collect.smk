# Every run waits for this, so that `open_study` and `nch status` can read a study under way.
# It also fetches the runs that lie elsewhere on disk.
rule plan:
    input:
        _nchlib.inputs.of("plan"),
    output:
        "results/{study}/study.json",
    log:
        "results/{study}/logs/plan.log",
    benchmark:
        "results/{study}/benchmarks/plan.tsv"
    wildcard_constraints:
        **_nchlib.wildcards,
    priority: 1
    localrule: True
    conda:
        _nchlib.commands.environment
    resources:
        mem_mb=300,
        runtime=5,
    params:
        job=_nchlib.commands.job,
    shell:
        "{params.job} plan {wildcards.study:q} > {log:q} 2>&1"


rule collect:
    input:
        _nchlib.inputs.of("collect"),
    output:
        _nchlib.outputs.table_of_runs(),
        "results/{study}/summary.nc",
    log:
        "results/{study}/logs/collect.log",
    benchmark:
        "results/{study}/benchmarks/collect.tsv"
    wildcard_constraints:
        **_nchlib.wildcards,
    localrule: True
    conda:
        _nchlib.commands.environment
    resources:
        mem_mb=1000,
        runtime=_nchlib.demands.collect_minutes,
    params:
        job=_nchlib.commands.job,
    shell:
        "{params.job} collect {wildcards.study:q} > {log:q} 2>&1"
