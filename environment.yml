# conda env create -f environment.yml && conda activate nchlib && snakemake --cores all
name: nchlib
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  - pip:
      - --editable .[fast]
