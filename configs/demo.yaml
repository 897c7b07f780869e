# The default grid: the paper's three models under six samplers, at equal counted cost, so that the
# draws and verdicts are the same on a slow machine as on a fast one. Each sampler tunes itself in
# warm-up, and those with particles draw them from the same fitted proposal, of the kind that is
# less noisy at their N. See docs/config.md.
name: demo
seeds: [1, 2, 3, 4]
particles: auto
rank_by: evaluations

models:
  gaussian:
    data: data/gaussian.csv
    budget: 40000 evaluations
    n_particles: [1, 4]
    methods:
      pm_hmc: {n_particles: [auto, 4, 16]}
  diffraction:
    data: data/diffraction.csv
    budget: 1500000 evaluations
    n_particles: [16]
    methods:
      pm_hmc: {n_particles: [auto, 16, 64]}
      particle_gibbs: {n_particles: [64]}
  mixture_glmm:
    data: data/mixture_glmm.csv
    budget: 120000 evaluations
    n_particles: [4]
    methods:
      pm_hmc: {n_particles: [auto, 1, 4]}
      particle_gibbs: {n_particles: [2]}

# An iteration without gradients is cheap and learns little, so those samplers warm up for longer.
methods:
  pm_hmc: {}
  nuts: {}
  joint_hmc: {}
  pm_mh: {warmup: 1500}
  pm_slice: {warmup: 1500}
  particle_gibbs: {warmup: 1000}
