"""The functions behind the rules in workflow/rules. No other part of nchlib imports Snakemake."""
