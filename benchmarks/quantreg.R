# Times one routine of R's quantreg: Rscript quantreg.R DATA OUT ROWS COLUMNS TASK QUANTILE...
# DATA holds float64 columns, y first. OUT gets the seconds, then the coefficients quantile by quantile.
suppressMessages(library(quantreg))
arguments <- commandArgs(trailingOnly = TRUE)
n <- as.integer(arguments[3])
k <- as.integer(arguments[4])
task <- arguments[5]
taus <- as.numeric(arguments[-(1:5)])
columns <- matrix(readBin(arguments[1], "double", n * (k + 1)), nrow = n)
y <- columns[, 1]
X <- columns[, -1]
rm(columns)
set.seed(1)

each_quantile <- function(fit, ...) sapply(taus, function(tau) fit(..., tau = tau)$coefficients)

if (task == "refits") estimate <- rq.fit.pfnb(X, y, taus)$coefficients[, 1]
if (task == "sfn") sparse <- SparseM::as.matrix.csr(X)
if (startsWith(task, "small")) {
  samples <- lapply(split(seq_len(n), (seq_len(n) - 1) %/% 100), function(i) list(X = X[i, ], y = y[i]))
  small_fit <- if (task == "small_br") rq.fit.br else rq.fit.fnb
  task <- "small"
}

run <- switch(task,
  pfnb = function() rq.fit.pfnb(X, y, taus)$coefficients,
  pfn = function() each_quantile(rq.fit.pfn, X, y),
  fnb = function() each_quantile(rq.fit.fnb, X, y),
  sfn = function() each_quantile(rq.fit.sfn, sparse, y, control = list(tmpmax = 1e6, nnzlmax = 1e6)),
  small = function() sapply(samples, function(s) small_fit(s$X, s$y, taus)$coefficients),
  refits = function() {
    boot.rq.pwxy(X, y, taus, estimate, R = 50)
    estimate
  }
)
seconds <- system.time(coefficients <- suppressWarnings(run()))[["elapsed"]]
writeBin(c(seconds, as.vector(coefficients)), arguments[2])
