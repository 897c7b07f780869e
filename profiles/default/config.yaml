# Snakemake reads this by itself. With it, the same command resumes a run that was killed.
rerun-incomplete: true
# Snakemake's lock would outlive a killed run. The workflow takes one that does not.
nolock: true
# The run shows its own progress and ends with its verdicts. Each rule has a log.
quiet: [rules, progress, host]
