# A grid on a SLURM cluster. Copy this file and data/, and adapt `cluster`. See docs/clusters.md.
name: slurm
seeds: [1, 2, 3, 4, 5, 6, 7, 8]
n_particles: [16, 64, 256]
draws: 20000
warmup: 1000

models:
  diffraction: {kind: diffraction, data: data/diffraction.csv}

methods: [pm_hmc, joint_hmc, pm_mh, pm_slice, particle_gibbs]

limits:
  timeout: 30min

cluster:
  kind: slurm
  max_jobs: 8          # at most this many at once
  cores: 4             # of one job, which runs a cell on each
  memory: 8 GB         # of one job
  walltime: "01:00:00"
  # queue: normal
  # account: my-project
  # interface: ib0
  # job_script_prologue: [module load python]
