# Studies of the nonlocal Cahn-Hilliard equation: snakemake --cores N [--configfile FILE]


report: "workflow/report/workflow.rst"


include: "workflow/rules/common.smk"
include: "workflow/rules/solve.smk"
include: "workflow/rules/collect.smk"
include: "workflow/rules/analyse.smk"


rule all:
    input:
        _nchlib.outputs.of_all_studies(),
