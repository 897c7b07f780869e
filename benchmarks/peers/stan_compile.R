# Arguments: a Stan program, and the file in which to keep it compiled.
paths <- commandArgs(trailingOnly = TRUE)
makevars <- tempfile()
# No -march=native: it changes how Eigen aligns memory, and crashes beside a prebuilt rstan.
writeLines("CXX14FLAGS = -O3 -w", makevars)
Sys.setenv(R_MAKEVARS_USER = makevars)
# Debian's BH package is empty, and relies on the system's Boost.
boost <- system.file("include", package = "BH")
model <- rstan::stan_model(paths[1], boost_lib = if (nzchar(boost)) boost else "/usr/include")
partial <- paste0(paths[2], Sys.getpid())
saveRDS(model, partial)
invisible(file.rename(partial, paths[2]))
