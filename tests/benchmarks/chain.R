# The job of chain() in R survey: Rscript chain.R NAME FOLDER ROWS
# NAME is "rake" or "calibrate". It writes the estimate and its standard error, and prints the
# seconds and the peak memory in GB.
suppressMessages(library(survey))
arguments <- commandArgs(TRUE)
setwd(arguments[2])
numbers <- function(file, rows) matrix(readBin(file, "double", file.size(file) / 8), rows)
rows <- as.integer(arguments[3])
classes <- c("sex", "age", "edu", "race", "region", "income")
frame <- setNames(as.data.frame(numbers("frame.bin", rows)), c(classes, "psu", "stratum", "d", "responded", "y"))
frame[classes] <- lapply(frame[classes], factor)
totals <- split(c(numbers("targets.bin", 1)), rep(seq_along(classes), sapply(frame[classes], nlevels)))

job <- function() {
  design <- svydesign(~psu, strata = ~stratum, weights = ~d, data = frame)
  base <- cbind(frame$d, weights(as.svrepdesign(design, "subbootstrap", replicates = 200), "analysis"))
  # survey has no step for nonresponse, and matrix sums are the quickest way to make one.
  cell <- as.integer(interaction(frame$region, frame$income, drop = TRUE))
  kept <- frame$responded == 1
  adjusted <- base[kept, ] * (rowsum(base, cell) / rowsum(base[kept, ], cell[kept]))[cell[kept], ]
  design <- svrepdesign(data = frame[kept, ], weights = adjusted[, 1], repweights = adjusted[, -1],
                        type = "bootstrap", combined.weights = TRUE, mse = TRUE, degf = 199)
  if (arguments[1] == "rake") {
    margins <- Map(function(name, own) setNames(data.frame(levels(frame[[name]]), own), c(name, "Freq")), classes, totals)
    design <- rake(design, lapply(classes, reformulate), margins, list(maxit = 200, epsilon = 1e-7), compress = FALSE)
  } else {
    population <- unname(c(sum(totals[[1]]), unlist(lapply(totals, `[`, -1))))
    design <- calibrate(design, reformulate(classes), population, calfun = "raking", compress = FALSE)
  }
  svymean(~y, design)
}
set.seed(1)
took <- system.time(found <- job())
writeBin(as.double(c(coef(found), SE(found))), "weights.bin")
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
cat(took[["elapsed"]], peak * 1024 / 1e9, "\n")
