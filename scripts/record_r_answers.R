# Record what lme4 and emmeans make of simulated data, for tests/analysis/test_against_emmeans.py.
#
#   Rscript scripts/record_r_answers.R > tests/fixtures/r_answers.json
#
# Needs the packages lme4 and emmeans.

suppressMessages({library(lme4); library(emmeans)})
set.seed(1)
# Every arm has every x equally often, so the mean over emmeans's grid is the mean over the rows.
data <- expand.grid(x = c(-1, 0, 1, 2), arm = 1:3, g = 1:50)
eta <- c(-0.5, 0.3, 0)[data$arm] + c(0.5, 0.2, -0.3)[data$arm] * data$x + rnorm(50, 0, 0.7)[data$g]
data$bernoulli <- rbinom(600, 1, plogis(eta))
data$poisson <- rpois(600, exp(eta + 0.5))

numbers <- function(x) sprintf("[%s]", paste(signif(x, 6), collapse = ","))
object <- function(x) sprintf("{%s}", paste0('"', names(x), '":', x, collapse = ",\n"))
with_errors <- function(grid) {
  table <- summary(grid, type = "link")
  sprintf("[%s,%s]", numbers(table[[attr(table, "estName")]]), numbers(table$SE))
}

answers <- function(response, family, ratio_scale) {
  fit <- glmer(paste(response, "~ factor(arm) * x + (1 | g)"), data, family, nAGQ = 15)
  means <- emmeans(regrid(ref_grid(fit, cov.keep = "x")), "arm")
  slopes <- emtrends(fit, "arm", var = "x", cov.keep = "x", regrid = "response")
  fixed <- var(predict(fit, re.form = NA))
  groups <- VarCorr(fit)$g[1]
  rate <- mean(exp(predict(fit, re.form = NA) + groups / 2))
  own <- if (response == "poisson") log1p(1 / rate) else pi^2 / 3
  total <- fixed + groups + own
  object(list(
    averages = with_errors(means),
    differences = with_errors(contrast(means, "revpairwise")),
    log_ratios = with_errors(contrast(regrid(means, ratio_scale), "trt.vs.ctrl")),
    slopes = with_errors(slopes),
    shares = numbers(c(fixed / total, (fixed + groups) / total, groups / (groups + own)))
  ))
}
cat(object(list(
  data = object(lapply(data, numbers)),
  bernoulli = answers("bernoulli", binomial, "logit"),
  poisson = answers("poisson", poisson, "log")
)), "\n")
