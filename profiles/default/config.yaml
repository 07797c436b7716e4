# The workflow takes its own lock, which a killed run cannot leave behind.
nolock: true
rerun-incomplete: true
scheduler: greedy
