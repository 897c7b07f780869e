# The default grid: the paper's three models under five samplers. Each tunes itself in warm-up,
# and all draw their particles from the same fitted proposal. See docs/config.md.
#
# The chains are short, to finish in minutes. An iteration of PM-HMC takes many gradients, so the
# other samplers get more iterations, or larger N, in the same time.
name: demo
seeds: [1, 2, 3, 4]
warmup: 500

models:
  gaussian:
    data: data/gaussian.csv
    draws: 4000
    n_particles: [1, 4, 16]
  diffraction:
    data: data/diffraction.csv
    warmup: 1500
    draws: 6000
    n_particles: [16, 64, 128]
    methods:
      pm_hmc: {n_particles: [4, 16, 64], warmup: 400, draws: 1200}
  mixture_glmm:
    data: data/mixture_glmm.csv
    warmup: 1500
    draws: 4000
    n_particles: [1, 4, 16]
    methods:
      pm_hmc: {n_particles: [1, 2, 4], warmup: 500, draws: 1500}
      joint_hmc: {warmup: 500, draws: 1500}

methods: [pm_hmc, joint_hmc, pm_mh, pm_slice, particle_gibbs]
