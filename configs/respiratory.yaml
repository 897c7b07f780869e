# The real-data study of the published paper (JMLR 22, 2021), behind its Table 1.
#
# The data are not ours to ship: they are `respInf` of the R package gamlss.data (Sommer et al.,
# 1983), with the columns that the formula names. See docs/reproduction.md.
#
#     pmhmc run respiratory --data respiratory=path/to/respiratory.csv
name: respiratory
seeds: [1, 2]
warmup: 5000
draws: 45000
n_particles: [1, 3, 6, 9, 12, 15, 18, 21, 24, 27, 30]
proposal: "normal(0, 3)"

models:
  respiratory:
    kind: glmm
    data:
    formula: infection ~ age + female + height + xero + stunted + cosine + sine + (1 | child)
    family: bernoulli
    priors: {beta: "normal(0, 100)", variance: "inv_gamma(1, 1.5)"}

methods:
  pm_hmc: {step_size: 0.01, n_steps: 50, mass: unit}
  slice_hmc: {kind: pm_slice, theta_update: hmc, step_size: 0.01, n_steps: 50, mass: unit}
  slice_slice: {kind: pm_slice, theta_update: slice, scale: 100}
  slice_mh: {kind: pm_slice, theta_update: joint, scale: 0.0316228}
  # Not in the paper: PM-HMC as pmhmc.sample would run it.
  defaults: {kind: pm_hmc, proposal: fitted, n_particles: auto}
