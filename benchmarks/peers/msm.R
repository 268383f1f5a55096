# Fits a model of the heart transplant panel with msm, and prints its seconds and log-likelihood.
# Usage: Rscript msm.R FILE MODEL
suppressMessages(library(msm))
arguments <- commandArgs(trailingOnly = TRUE)
visits <- read.csv(arguments[1])

rates <- rbind(c(0, 0.15, 0, 0.02), c(0.15, 0, 0.2, 0.08), c(0, 0.15, 0, 0.3), 0)
options <- list(state ~ time, subject = quote(id), data = visits, deathexact = 4)
if (arguments[2] == "cav_misclassified") {
  rates[lower.tri(rates)] <- 0
  options$ematrix <- rbind(c(0, 0.1, 0, 0), c(0.1, 0, 0.1, 0), c(0, 0.1, 0, 0), 0)
}
options$qmatrix <- rates

seconds <- system.time(fit <- do.call(msm, options))[["elapsed"]]
stopifnot(fit$foundse)
cat(seconds, sprintf("%.6f", -fit$minus2loglik / 2), format(packageVersion("msm")))
