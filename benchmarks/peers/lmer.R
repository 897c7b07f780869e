# Arguments: a CSV file and a formula. Prints the seconds of lmer's default fit.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[1])
cat(system.time(lmer(as.formula(arguments[2]), table))[["elapsed"]])
