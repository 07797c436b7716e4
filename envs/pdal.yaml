# For the rules that run PDAL, under --software-deployment-method conda.
channels:
  - conda-forge
dependencies:
  - libpdal-core>=2.8
  # An older sqlite can be chosen, and then overwrites the library that GDAL needs.
  - sqlite>=3.45
