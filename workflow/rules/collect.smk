# Written first, so that `open_study` and `nch status` can read a study that is still under way.
rule plan:
    output:
        "results/{study}/study.json",
    log:
        "results/{study}/logs/plan.log",
    benchmark:
        "results/{study}/benchmarks/plan.tsv"
    priority: 1
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=300,
        runtime=5,
    params:
        folder=study_folder,
        layout=layout_text,
    shell:
        "nch _job plan {params.folder:q} <<< {params.layout:q} > {log:q} 2>&1"


rule collect:
    input:
        "results/{study}/study.json",
        run_files,
    output:
        reported("runs", ".csv", RUNS_CAPTION),
        "results/{study}/summary.nc",
    log:
        "results/{study}/logs/collect.log",
    benchmark:
        "results/{study}/benchmarks/collect.tsv"
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=1000,
        runtime=study_minutes,
    params:
        folder=study_folder,
        format_version=FORMAT_VERSION,
    shell:
        "nch _job collect {params.folder:q} > {log:q} 2>&1"
