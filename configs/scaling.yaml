# The paper's question: what an effective draw costs as the particles, N, and the groups grow.
#
# Few binary rows a group and a large sd leave each effect far from normal, so N matters. The cells
# take 15 minutes of one core. In results/scaling/figures/, `logistic.ess_per_second` is against N at
# each size, and `logistic.by_n_groups` is against size.
name: scaling
seeds: [1, 2]
budget: 5s

models:
  logistic:
    kind: glmm
    formula: y ~ x1 + x2 + (1 | group)
    family: bernoulli
    simulate:
      group_size: 4
      truth: {beta: [-1, 1, 0.5], sd: 2}
    sweep:
      simulate.n_groups: [100, 300, 1000]
      simulate.seed: [1, 2, 3]

methods:
  independent: {kind: pm_hmc, particles: independent, n_particles: [1, 4, 16, 64]}
  lattice: {kind: pm_hmc, particles: lattice, n_particles: [auto, 2, 4, 16, 64]}
  nuts: {}
