# The default grid: the paper's three models under five samplers, each tuning itself in warm-up.
# Every method with particles draws them from the same fitted proposal. See docs/config.md.
name: demo
seeds: [1, 2, 3, 4]
warmup: 500

models:
  gaussian:
    data: data/gaussian.csv
    n_particles: [1, 4, 16]
    draws: 4000
  diffraction:
    data: data/diffraction.csv
    n_particles: [16, 64, 256]
    draws: 2000
  mixture_glmm:
    data: data/mixture_glmm.csv
    n_particles: [1, 4, 16]
    draws: 1000

methods: [pm_hmc, joint_hmc, pm_mh, pm_slice, particle_gibbs]
