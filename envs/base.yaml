# For the rules that run no PDAL. They need only the Python that runs Snakemake, so this is empty.
channels:
  - conda-forge
dependencies: []
