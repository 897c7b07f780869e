# Every experiment of the paper, at its settings and lengths. See docs/reproduction.md.
#
# The paper tunes its random walks by hand; here they tune themselves in the burn-in. `defaults` is
# not in the paper: it is PM-HMC as pmhmc.sample would run it.
name: paper
seeds: [1, 2]

methods:
  pm_hmc: {mass: unit}
  joint_hmc: {mass: unit}
  pm_mh: {}
  pm_slice: {}
  particle_gibbs: {proposal: prior}
  defaults: {kind: pm_hmc, proposal: fitted, n_particles: auto}

studies:
  trajectory_error: {step_size: 0.1, n_steps: 10, repeats: 50}
  acceptance: {step_size: 0.35, n_steps: 20, repeats: 2000}
  acceptance_preprint: {kind: acceptance, step_size: 0.2, n_steps: 10, repeats: 2000}
  gradient_error: {repeats: 2000}

models:
  gaussian:
    data: data/gaussian.csv
    warmup: 1000
    draws: 10000
    n_particles: [1, 16, 256]
    proposal: prior
    methods:
      pm_hmc: {step_size: 0.2, n_steps: 10}
      marginal_hmc: {step_size: 0.2, n_steps: 10, mass: unit}
      joint_hmc: {skip: true}
      pm_mh: {skip: true}
      pm_slice: {skip: true}
      particle_gibbs: {skip: true}

  diffraction:
    data: data/diffraction.csv
    warmup: 10000
    draws: 40000
    n_particles: [16, 64, 128, 256]
    proposal: prior
    # The paper does not say where its chains start. These are the values that made the data.
    init: {mu: 1, sigma: 1, lambda: 0.1}
    methods:
      pm_hmc: {step_size: 0.02, n_steps: 50}
      joint_hmc: {step_size: 0.02, n_steps: 50}
      # At the paper's step joint HMC accepts nothing here, so this one tunes its step.
      joint_tuned: {kind: joint_hmc, n_steps: 50, mass: unit, hops: 0}
      pm_mh: {n_particles: [512, 1024]}

  mixture_glmm:
    data: data/mixture_glmm.csv
    warmup: 2000
    draws: 5000
    n_particles: [128]
    proposal: "normal(0, 3)"
    init:
      beta: [0.5838, 0.3805, -1.5062, -0.0442, 0.4717, -0.1435, 0.6371, -0.0522]
      mu: [0, 0]
      precision: [1, 0.1]
      weight: [0.5, 0.5]
    methods:
      # The paper gives neither. At a step of 0.01 the chain does not leave this start.
      pm_hmc: {step_size: 0.007, n_steps: 60}
      pm_slice: {theta_update: one_at_a_time}
      joint_hmc: {skip: true}
      pm_mh: {skip: true}
      # It finds its own start.
      defaults: {init: {}}
