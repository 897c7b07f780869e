# Record the matrices that lme4::lFormula builds, for tests/data/test_against_r.py.
#
#   Rscript scripts/record_r_matrices.R [output.json] [number of random formulas]
#
# Needs the packages lme4 and jsonlite.

library(splines)
arguments <- commandArgs(trailingOnly = TRUE)
output <- if (length(arguments) > 0) arguments[1] else "tests/fixtures/r_matrices.json"
n_random <- if (length(arguments) > 1) as.integer(arguments[2]) else 40

set.seed(1)
cells <- expand.grid(a = c("p", "q", "r"), b = c("u", "v"), l = c(FALSE, TRUE), copy = 1:4)
rows <- nrow(cells)
# The factors e and f leave such cells empty that the order of columns decides which one goes.
pairs <- sample(rep(c("Aj", "Ak", "Am", "Bj", "Bk", "Bn", "Cm", "Cn"), length.out = rows))
data <- data.frame(
  y = round(rnorm(rows), 1), g = rep(1:4, each = rows / 4), cells[c("a", "b", "l")],
  e = substr(pairs, 1, 1), f = substr(pairs, 2, 2),
  x = round(rnorm(rows), 2), z = round(runif(rows, 1, 3), 2), n = sample(1:4, rows, TRUE),
  year = sample(1995:2020, rows, TRUE), always = TRUE
)

fixed <- c(
  "1", "x", "0 + x", "x - 1", "-1 + x", "x + -1", "0 + x + 1", "x + (z - 1)", "x + (0 + a)",
  "x * z", "x:z", "x:x", "a", "0 + a", "a + b", "0 + a + b", "0 + x + a", "a * b", "0 + a * b",
  "a:b", "0 + a:b", "a + a:b", "b + a:b", "a / b", "a / b / x", "(a + b) / x", "a / (b + x)",
  "a * x", "a:x", "0 + a:x", "x + a:x", "0 + x + a:x", "a * b * x", "a:b:x", "a * b - a",
  "a * b - a:b", "a * b * x - a:b:x", "(a + b + x)^2", "(a + b + x)^3", "(a + b)^2 - b",
  "(a + b) * (x + z)", "(a + b):(x + z)", "a:b + a:l", "a * x + b * z", "x + z - (x + a)",
  "x + (a * b - a)", "a + b:x:z", "a + x * z:b",
  "l", "0 + l", "l:x", "l / x", "x / l", "l * x", "0 + l * x", "l:a", "0 + l:a", "l * a",
  "0 + a + l", "0 + l + a", "I(l):x", "I(x > 0)", "0 + I(x > 0)", "I(x > 0):z", "I((x > 0)):l",
  "I(a == 'q'):x", "0 + I(a != 'q')", "I(l == FALSE):x", "0 + I(1 * l)", "I(l * x)",
  "0 + I((x > 0) * (z > 2))", "factor(l):x", "always + x", "0 + always + x", "always:x",
  "factor(n)", "factor(n) * x", "0 + as.factor(n)", "relevel(a, ref = 'r') * b",
  "log(z) + sqrt(z)", "log(z, 2)", "I(-x^2)", "I(2^-x) + I(x / z / n)", "round(z) + floor(x)",
  "0 + scale(x)", "a:scale(x)", "0 + scale(z, center = FALSE)", "0 + scale(z, scale = F)",
  "0 + scale(z, 1, 2)", "0 + scale(z, center = 1)", "0 + I(x - mean(x)) + I(z / sd(z))",
  "poly(x, 3)", "0 + poly(x, 2)", "a:poly(x, 2)", "poly(x, 2) * b", "0 + poly(z, 2, raw = T)",
  "poly(year, 4)", "poly(x, 2):poly(z, 2)", "year + I(year^2)",
  "bs(x)", "bs(x, 5)", "0 + bs(x, 5)", "a:bs(x, 4)", "b * bs(x, df = 4)", "0 + l:bs(z, 3)",
  "0 + bs(x, df = 4, degree = 1)", "0 + bs(x, degree = 2)", "0 + bs(year, 6)",
  "0 + bs(floor(z * 4), 6)", "0 + bs(x * (x < 0), 6)", "0 + bs(x * (x > 0), 6)",
  "x + offset(log(z))", "offset(x) + offset(z) + offset(x)",
  "e * f", "f * e", "e + f + f:e", "0 + e * f", "e / f", "f / e", "0 + e:f", "e:f", "e * f * x",
  "(e + f + b)^2", "x + z + I(x - z) + n", "I(x - z) + z + x", "x + poly(x, 2)", "bs(x, 4) + x",
  "a + I(a == 'q')", "I(a == 'q') + a", "n + factor(n)", "x + scale(x)", "a * x + I(2 * x):b",
  "x:z + x:a", "a:x + a:b"
)
random <- c(
  "(x | g)", "(0 + x | g)", "(x - 1 | g)", "(x || g)", "(x * z || g)", "(1 | g) + (0 + x | g)",
  "(a | g)", "(0 + a | g)", "(l | g)", "(0 + l | g)", "(0 + l:x | g)", "(b * x | g)",
  "(0 + a:b | g)", "(poly(x, 2) | g)", "(0 + bs(x, 4) | g)", "(1 | g) + (0 + l | g)",
  "(x | g:b)", "(a || g)", "(l || g)", "(poly(x, 2) || g)"
)

random_sum <- function(depth) {
  if (depth == 0 || runif(1) < 0.15) {
    return(sample(c("a", "b", "l", "e", "f", "x", "z", "I(x > 0)", "poly(z, 2)"), 1))
  }
  operator <- sample(c("+", "*", ":", "/"), 1, prob = c(4, 2, 2, 1))
  sprintf("(%s %s %s)", random_sum(depth - 1), operator, random_sum(depth - 1))
}

# Most columns recur, so each is stored once and a matrix is a list of positions.
pool <- list()
positions <- function(matrix) {
  I(vapply(seq_len(ncol(matrix)), function(j) {
    column <- signif(unname(matrix[, j]), 10) + 0
    found <- Position(function(known) identical(known, column), pool)
    if (!is.na(found)) return(found - 1)
    pool[[length(pool) + 1]] <<- column
    length(pool) - 1
  }, 0))
}

# R leaves columns out of some formulas, and its model then changes with the reference levels.
depends_on_reference <- function(formula) {
  first <- model.matrix(formula, data)
  usual <- options(contrasts = c("contr.SAS", "contr.poly"))
  on.exit(options(usual))
  qr(cbind(first, model.matrix(formula, data)))$rank > qr(first)$rank
}

control <- lme4::lmerControl(check.nobs.vs.nRE = "ignore", check.scaleX = "ignore")
record <- function(terms, most_columns = Inf) {
  text <- paste("y ~", terms)
  whole <- model.matrix(lme4::nobars(as.formula(text)), data)
  if (ncol(whole) > most_columns) return(NULL)
  parts <- suppressMessages(lme4::lFormula(as.formula(text), data, control = control))
  blocks <- lapply(lme4::findbars(as.formula(text)), function(bar) {
    positions(model.matrix(eval(call("~", bar[[2]])), data))
  })
  offset <- model.offset(parts$fr)
  list(
    formula = text, fixed = positions(parts$X), dropped = ncol(whole) - ncol(parts$X),
    depends_on_reference = depends_on_reference(lme4::nobars(as.formula(text))),
    offset = positions(cbind(if (is.null(offset)) numeric(rows) else offset)), random = blocks
  )
}

cases <- lapply(c(paste(fixed, "+ (1 | g)"), paste("x +", random)), record)
drawn <- list()
while (length(drawn) < n_random) {
  terms <- paste(sample(0:1, 1), "+", random_sum(2), "+ (1 | g)")
  drawn[[terms]] <- record(terms, most_columns = 24)
}

json <- function(value) jsonlite::toJSON(value, auto_unbox = TRUE, digits = NA)
lines <- function(values) paste0("[\n", paste(sapply(values, json), collapse = ",\n"), "\n]")
writeLines(c(
  sprintf('{"made_by": "R %s, lme4 %s",', getRversion(), packageVersion("lme4")),
  sprintf('"data": %s,', json(as.list(data))),
  sprintf('"cases": %s,', lines(c(cases, unname(drawn)))),
  sprintf('"columns": %s}', lines(pool))
), output)
