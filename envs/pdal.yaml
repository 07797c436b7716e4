# What the rules get under --software-deployment-method conda. Python comes from the run itself.
channels:
  - conda-forge
dependencies:
  - libpdal-core>=2.8
  # An older sqlite can be chosen, and then overwrites the library that GDAL needs.
  - sqlite>=3.45
