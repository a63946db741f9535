# Calls a peer, as installed, on each row of a CSV file.
# Usage: Rscript peers.R PEER ORDER INPUT OUTPUT. Each output row holds the seconds taken, then the result.
arguments <- commandArgs(trailingOnly = TRUE)
order <- as.integer(arguments[2])

peers <- list(
  saem = function(y) imputeFin::fit_AR1_t(y, fast_and_heuristic = FALSE, verbose = FALSE)$phi1,
  shortcut = function(y) imputeFin::fit_AR1_t(y, verbose = FALSE)$phi1,
  arima = function(y) stats::arima(y, c(order, 0, 0), method = "ML")$coef[seq_len(order)],
  censreg = function(y) {
    unbounded <- rep(Inf, length(y))
    ARCensReg::ARtCensReg(
      as.numeric(is.na(y)), -unbounded, unbounded, y, matrix(1, length(y)),
      p = order, show_se = FALSE, quiet = TRUE
    )$phi
  },
  # The values, and then a 1 for each that is only an upper bound.
  floored = function(both) {
    y <- head(both, length(both) / 2)
    ARCensReg::ARtCensReg(
      tail(both, length(y)), rep(-Inf, length(y)), y, y, matrix(1, length(y)),
      p = order, show_se = FALSE, quiet = TRUE
    )$phi
  },
  stochvol = function(y) mean(stochvol::para(stochvol::svtsample(y, quiet = TRUE))[, "phi"]),
  var = function(y) imputeFin::fit_VAR_t(matrix(y, ncol = 3), order, verbose = FALSE)$nu,
  draws = function(y) unlist(imputeFin::impute_AR1_t(y, n_samples = 100, n_thin = 5, verbose = FALSE))
)

set.seed(0)
package <- switch(arguments[1], arima = "stats", censreg = , floored = "ARCensReg", stochvol = "stochvol", "imputeFin")
invisible(loadNamespace(package))
series <- unname(as.matrix(read.csv(arguments[3], header = FALSE)))
results <- t(apply(series, 1, function(y) {
  start <- Sys.time()
  result <- as.numeric(peers[[arguments[1]]](y))
  c(as.numeric(Sys.time() - start, units = "secs"), result)
}))
write.table(results, arguments[4], sep = ",", row.names = FALSE, col.names = FALSE)
