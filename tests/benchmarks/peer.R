# Runs one R peer: Rscript peer.R NAME FOLDER PROBLEMS UNITS CONTROLS
# It writes the weights, and prints the seconds of the fitting calls and the peak memory in GB.
suppressMessages(library(survey))
arguments <- commandArgs(TRUE)
shape <- as.integer(arguments[3:5])
setwd(arguments[2])
numbers <- function(file, rows) matrix(readBin(file, "double", file.size(file) / 8), rows)

if (arguments[1] == "rake") {
  frame <- as.data.frame(lapply(as.data.frame(numbers("codes.bin", shape[2])), factor))
  totals <- split(c(numbers("targets.bin", 1)), rep(seq_along(frame), sapply(frame, nlevels)))
  margins <- lapply(seq_along(frame), function(i) {
    setNames(data.frame(levels(frame[[i]]), totals[[i]]), c(names(frame)[i], "Freq"))
  })
  design <- svydesign(~1, weights = rep(1, shape[2]), data = frame)
  control <- list(maxit = 200, epsilon = 1e-7)
  took <- system.time(found <- weights(rake(design, lapply(names(frame), reformulate), margins, control)))
} else {
  matrices <- numbers("matrices.bin", shape[2] * shape[3])
  targets <- numbers("targets.bin", shape[3])
  bases <- numbers("bases.bin", shape[2])
  problems <- lapply(seq_len(shape[1]), function(i) {
    x <- matrix(matrices[, min(i, ncol(matrices))], shape[2])
    present <- colSums(x) > 0
    list(x = x[, present], d = bases[, i], t = targets[present, i])
  })
  fit <- if (arguments[1] == "grake") {
    function(p) p$d * c(grake(p$x, p$d, cal.raking, bounds = list(lower = -Inf, upper = Inf), population = p$t,
                              epsilon = 1e-7, verbose = FALSE, maxit = 50, variance = NULL))
  } else {
    function(p) p$d * sampling::calib(p$x, p$d, p$t, method = "raking")
  }
  took <- system.time(found <- unlist(lapply(problems, fit)))
}
writeBin(as.double(found), "weights.bin")
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
cat(took[["elapsed"]], peak * 1024 / 1e9, "\n")
