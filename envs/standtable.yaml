# One environment for conda users. Then, from the checkout: pip install .
name: standtable
channels:
  - conda-forge
dependencies:
  - python>=3.11,<3.15
  - pip
  - libpdal-core>=2.8
  # An older sqlite can be chosen, and then overwrites the library that GDAL needs.
  - sqlite>=3.45
