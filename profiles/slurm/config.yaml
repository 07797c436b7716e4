# Name your account and partition after `--`: --default-resources slurm_account=A slurm_partition=P
executor: slurm
jobs: 100
# Each retry asks for twice the memory and time, and a chain carries on from its saved state.
retries: 2
latency-wait: 60
# Jobs are followed with sacct, or with squeue where the cluster keeps no accounts.
slurm-init-seconds-before-status-checks: 5
# The most that one job asks for; a group's further tiles wait their turn inside it.
cores: 4
group-components:
  covariate_tiles_by4: 4
  covariate_tiles_by16: 16
  covariate_tiles_by64: 64
  covariate_tiles_by256: 256
  map_tiles_by4: 4
  map_tiles_by16: 16
  map_tiles_by64: 64
  map_tiles_by256: 256
