# The workflow takes its own lock, which a killed run cannot leave behind.
nolock: true
rerun-incomplete: true
scheduler: greedy
# Without source-cache, which lies in a home that compute nodes may not be able to write to.
shared-fs-usage: [persistence, input-output, software-deployment, sources, storage-local-copies]
