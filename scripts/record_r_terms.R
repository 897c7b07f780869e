# Record mgcv's bases and nlme's fits of simulated data, for tests/structures/test_against_r.py.
#
#   Rscript scripts/record_r_terms.R > tests/fixtures/r_terms.json
#
# Needs the packages mgcv and nlme.

suppressMessages(library(mgcv))
set.seed(1)
g <- rep(1:8, each = 6)
t <- c(replicate(8, sort(sample(9, 6))))
noise <- unlist(lapply(split(t, g), function(t) rnorm(6) %*% chol(0.6^abs(outer(t, t, "-")))))
data <- data.frame(g, t, x = round(rexp(48), 2), z = round(runif(48), 2))
data$u <- round((data$x - min(data$x)) / diff(range(data$x)), 2) # as a surface's are scaled
data$y <- round(1 + data$z + rnorm(8)[g] + noise, 2)

numbers <- function(x) sprintf("[%s]", paste(signif(x, 10), collapse = ","))
rows <- function(x) sprintf("[%s]", paste(apply(x, 1, numbers), collapse = ","))
object <- function(x) sprintf("{%s}", paste0('"', names(x), '":', x, collapse = ",\n"))

basis <- function(text) {
  smooth <- smoothCon(eval(parse(text = text)), data, absorb.cons = TRUE)[[1]]
  object(list(columns = rows(smooth$X), penalty = rows(smooth$S[[1]]), free = smooth$null.space.dim))
}
smooths <- c("s(x)", "s(x, k=5)", "s(u, z, k=12)", "s(x, bs='cr', k=7)", "s(z, bs='cc')")

fitted <- function(fit, beta, sd) {
  rho <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
  object(list(values = numbers(c(beta, sd, rho, fit$sigma)), log_likelihood = signif(logLik(fit), 10)))
}
series <- corAR1(form = ~ t | g)
plain <- gls(y ~ z, data, correlation = series, method = "ML")
mixed <- lme(y ~ z, data, ~ 1 | g, correlation = series, method = "ML")
fits <- list(
  "y ~ z + ar(t | g)" = fitted(plain, coef(plain), NULL),
  "y ~ z + (1 | g) + ar(t | g)" = fitted(mixed, fixef(mixed), sqrt(getVarCov(mixed)[1]))
)
cat(object(list(
  data = object(lapply(data, numbers)), bases = object(sapply(smooths, basis)), fits = object(fits)
)), "\n")
