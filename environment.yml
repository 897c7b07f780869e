# conda env create -f environment.yml && conda activate pmhmc && pip install --no-deps .
# The packages are those of pyproject.toml; a test keeps the two in step.
name: pmhmc
channels:
  - conda-forge
  - bioconda
  - nodefaults
dependencies:
  - python>=3.11,<3.15
  - arviz-stats>=0.8
  - cryptography>=42
  - dask>=2025.4
  - dask-jobqueue>=0.9
  - distributed>=2025.4
  - filelock>=4.1
  - h5netcdf>=1.4
  - h5py>=3.11
  - jinja2>=3.1
  - llvmlite>=0.50,<0.51
  - matplotlib>=3.9
  - numba>=0.68,<0.69
  - numcodecs>=0.16.6
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2.2
  - pillow>=10
  - platformdirs>=4.3
  - psutil>=6.0
  - pyarrow>=17
  - pydantic>=2.9
  - pyreadstat>=1.3.8
  - pyyaml>=6.0
  - rich>=13.9
  - scipy>=1.14
  - snakemake>=9.0,<10
  - sympy>=1.13
  - xarray>=2025.7
  - zarr>=3.1.3
  - pip
