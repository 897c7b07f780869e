// RandomIntercept of posteriors.py, in the same coordinates.
data {
  int n_rows;
  int n_groups;
  int n_terms;
  int y[n_rows];
  int group[n_rows];
  matrix[n_rows, n_terms] within_design;
  matrix[n_groups, n_terms] group_design;
  matrix[n_terms, n_terms] to_beta;
  real beta_sd;
  real centring;
  int is_poisson;
  int has_variance_prior;
}
parameters {
  vector[n_terms] coefficients;
  real log_sd;
  vector[n_groups] latent;
}
model {
  vector[n_groups] centre = group_design * coefficients;
  vector[n_groups] effect;
  if (centring == 0) {
    effect = centre + exp(log_sd) * latent;
    latent ~ std_normal();
  } else if (centring == 1) {
    effect = latent;
    latent ~ normal(centre, exp(log_sd));
  } else {
    vector[n_groups] deviation = latent - centring * centre;
    effect = centre + exp((1 - centring) * log_sd) * deviation;
    target += normal_lpdf(deviation | 0, exp(centring * log_sd));
  }
  target += normal_lpdf(to_beta * coefficients | 0, beta_sd);
  if (has_variance_prior)
    target += -2 * log_sd - 1.5 * exp(-2 * log_sd);
  else
    target += log_sd - 0.5 * square(exp(log_sd) / 5);
  if (is_poisson)
    // With `~ poisson_log_glm`, Stan 2.21 did not find the posterior.
    y ~ poisson_log(effect[group] + within_design * coefficients);
  else
    y ~ bernoulli_logit_glm(within_design, effect[group], coefficients);
}
