# The default grid: the paper's three models under six samplers, at equal time. Each tunes itself in
# warm-up, and those with particles draw them from the same fitted proposal, of the kind that is
# less noisy at their N. See docs/config.md.
#
# The budgets are short, to finish in minutes. On a slow or busy machine, raise them.
name: demo
seeds: [1, 2, 3, 4]
particles: auto

models:
  gaussian:
    data: data/gaussian.csv
    budget: 0.25s
    n_particles: [1, 4]
    methods:
      pm_hmc: {n_particles: [auto, 4, 16]}
  diffraction:
    data: data/diffraction.csv
    budget: 2s
    n_particles: [16, 64]
    methods:
      pm_hmc: {n_particles: [auto, 16, 64]}
      particle_gibbs: {n_particles: [64]}
  mixture_glmm:
    data: data/mixture_glmm.csv
    budget: 2.5s
    n_particles: [4]
    methods:
      pm_hmc: {n_particles: [auto, 1, 4]}
      pm_slice: {n_particles: [1, 4]}
      particle_gibbs: {n_particles: [2]}

# An iteration without gradients is cheap and learns little, so those samplers warm up for longer.
methods:
  pm_hmc: {}
  nuts: {}
  joint_hmc: {}
  pm_mh: {warmup: 1500}
  pm_slice: {warmup: 1500}
  particle_gibbs: {warmup: 1000}
