# Twelve problems with known posteriors, on which samplers are ranked by counted evaluations. The
# draws and the ranking do not depend on the machine's speed. See docs/suite.md.
name: suite
seeds: [1, 2, 3, 4]
rank_by: evaluations
n_particles: auto

# Every method gets the same start near a mode, and the curvature there. An iteration without
# gradients is cheap and learns little, so those samplers warm up for longer. NUTS runs with a short
# warm-up, which may do with such a start, and with Stan's usual one.
methods:
  pm_hmc: {}
  nuts: {sweep: {warmup: [150, 1000]}}
  nuts_fitted: {kind: nuts, proposal: fitted, sweep: {warmup: [150, 1000]}}
  nuts_small_steps: {kind: nuts, target_acceptance: 0.95, skip: true}
  correlated_pm_mh: {warmup: 4000}
  pm_slice: {warmup: 2000}

models:
  gaussian:
    data: data/gaussian.csv
    budget: 50000 evaluations
  diffraction:
    data: data/diffraction.csv
    reference: suite/references.json
    budget: 1500000 evaluations
  mixture_glmm:
    data: data/mixture_glmm.csv
    reference: suite/references.json
    budget: 120000 evaluations
  eight_schools:
    kind: suite/problems.py:EightSchools
    data: suite/eight_schools.csv  # Rubin (1981), Journal of Educational Statistics 6, 377-401
    reference: suite/references.json
    budget: 100000 evaluations
    methods:
      nuts_small_steps: {skip: false}

  # With no latent variables there is nothing to fit or to slice, and pm_mh is a plain random walk.
  funnel:
    kind: suite/problems.py:Funnel
    budget: 1000000 evaluations
    methods:
      nuts_fitted: {skip: true}
      nuts_small_steps: {skip: false}
      correlated_pm_mh: {skip: true}
      pm_slice: {skip: true}
  banana:
    kind: suite/problems.py:Banana
    budget: 200000 evaluations
    methods: &plain
      nuts_fitted: {skip: true}
      nuts_small_steps: {skip: false}
      correlated_pm_mh: {skip: true}
      pm_slice: {skip: true}
      pm_mh: {warmup: 20000}
  ill_conditioned:
    kind: suite/problems.py:IllConditioned
    budget: 200000 evaluations
    methods: *plain

  binary:
    kind: glmm
    data: suite/binary.csv
    formula: y ~ treated + x + (1 | subject)
    family: bernoulli
    reference: suite/references.json
    budget: 120000 evaluations
  counts:
    kind: glmm
    data: suite/counts.csv
    formula: y ~ treated + x + (1 | subject)
    family: poisson
    reference: suite/references.json
    budget: 120000 evaluations
  crossed:
    kind: glmm
    data: suite/crossed.csv
    formula: y ~ treated + x + (1 | subject) + (1 | item)
    family: bernoulli
    reference: suite/references.json
    budget: 120000 evaluations
  volatility:
    kind: glmm
    data: suite/volatility.csv
    formula: y ~ 0
    family: gaussian
    formulas: {sigma: ~ 1 + ar1(day)}
    priors: {beta_sigma: "normal(0, 2)", sd: half_normal(1)}
    reference: suite/references.json
    budget: 120000 evaluations
  map:
    kind: glmm
    data: suite/map.csv
    formula: cases ~ offset(log(expected)) + bym2(area, graph=W)
    family: poisson
    matrices: {W: suite/map_graph.csv}
    priors: {beta: "normal(0, 2)", sd: half_normal(1)}
    reference: suite/references.json
    budget: 120000 evaluations
