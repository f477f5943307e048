# conda env create -f environment.yml && conda activate nchlib && snakemake --cores all
name: nchlib
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11,<3.15    # the versions that nchlib is tested on
  - h5py>=3.12.1
  - matplotlib-base>=3.9
  - netcdf4>=1.7.2
  - numba>=0.61
  - numpy>=2.0
  - pandas>=2.2.2
  - pillow>=10.4
  - psutil>=5.9.4
  - pydantic>=2.11
  - pyyaml>=6
  - scikit-image>=0.24
  - scipy>=1.13
  - pip
  # pip adds nchlib and the libraries in pure Python, with Snakemake, which conda-forge does not
  # carry, and ducc0, which it does not build for every one of these Pythons.
  - pip:
      - --editable .[fast]
