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


# The trials that `threshold` or `fit` solves for one run of a study. As in `solve`, the run files
# are not outputs of the rule.
for _nchlib_analysis, _nchlib_rule in _nchlib.searches.items():

    rule:
        name:
            _nchlib_rule
        input:
            _nchlib.inputs.of(_nchlib_rule),
        output:
            temp(touch(_nchlib.outputs.main[_nchlib_rule])),
        log:
            f"results/{{study}}/logs/{_nchlib_analysis}/{{run}}.log",
        benchmark:
            f"results/{{study}}/benchmarks/{_nchlib_analysis}/{{run}}.tsv"
        wildcard_constraints:
            **_nchlib.wildcards,
        conda:
            _nchlib.commands.environment
        threads: _nchlib.demands.of_search(_nchlib_analysis, "threads")
        resources:
            mem_mb=_nchlib.demands.of_search(_nchlib_analysis, "memory_mb"),
            runtime=_nchlib.demands.of_search(_nchlib_analysis, "minutes"),
        params:
            job=_nchlib.commands.job,
            analysis=_nchlib_analysis,
        shell:
            "{params.job} --threads {threads} search {wildcards.study:q} {params.analysis}/{wildcards.run:q} > {log:q} 2>&1"
