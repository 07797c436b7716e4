# What the rules get under --software-deployment-method conda. Python comes from the run itself.
channels:
  - conda-forge
dependencies:
  - libpdal-core>=2.8
