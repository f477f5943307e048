for name, analysis in ANALYSES.items():

    rule:
        name:
            name
        input:
            "results/{study}/runs.csv",
        output:
            analysis_outputs(analysis),
        log:
            f"results/{{study}}/logs/{name}.log",
        benchmark:
            f"results/{{study}}/benchmarks/{name}.tsv"
        conda:
            ENVIRONMENT
        resources:
            mem_mb=analysis_memory(name),
            runtime=analysis_minutes(name),
        params:
            folder=study_folder,
            request=analysis_request(name),
        shell:
            "nch _job analyse {params.folder:q} <<< {params.request:q} > {log:q} 2>&1"
