# Reads a request as JSON on standard input, and writes the draws to the file that it names.
suppressMessages(library(rstan))
request <- jsonlite::fromJSON(readLines(file("stdin"), warn = FALSE))
fit <- sampling(
  readRDS(request$program), data = request$data, pars = c("coefficients", "log_sd"),
  chains = request$chains, warmup = request$warmup, iter = request$warmup + request$draws,
  seed = request$seed, cores = 1, refresh = 0, init_r = 1, save_warmup = FALSE
)
steps <- sapply(get_sampler_params(fit, inc_warmup = FALSE), function(x) x[, "n_leapfrog__"])
result <- list(draws = as.array(fit), seconds = sum(get_elapsed_time(fit)), n_steps = mean(steps))
jsonlite::write_json(result, request$out, digits = NA, auto_unbox = TRUE)
