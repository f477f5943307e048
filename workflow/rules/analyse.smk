for _nchlib_analysis in _nchlib.analyses:

    rule:
        name:
            _nchlib_analysis
        input:
            _nchlib.inputs.of(_nchlib_analysis),
        output:
            _nchlib.outputs.of_analysis(_nchlib_analysis),
        log:
            f"results/{{study}}/logs/{_nchlib_analysis}.log",
        benchmark:
            f"results/{{study}}/benchmarks/{_nchlib_analysis}.tsv"
        wildcard_constraints:
            **_nchlib.wildcards,
        conda:
            _nchlib.commands.environment
        resources:
            mem_mb=_nchlib.demands.analysis_memory(_nchlib_analysis),
            runtime=_nchlib.demands.analysis_minutes(_nchlib_analysis),
        params:
            job=_nchlib.commands.job,
            request=_nchlib.commands.analysis_request(_nchlib_analysis),
        shell:
            "{params.job} analyse {wildcards.study:q} <<< {params.request:q} > {log:q} 2>&1"
