# Name your account and partition after `--`: --default-resources slurm_account=A slurm_partition=P
executor: slurm
jobs: 100
# Each retry asks for twice the memory and time, and a chain carries on from its saved state.
retries: 2
latency-wait: 60
# squeue works also where accounting is off; the plugin would use sacct wherever it is installed.
slurm-status-command: squeue
slurm-init-seconds-before-status-checks: 5
