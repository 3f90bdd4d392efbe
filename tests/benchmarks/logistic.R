# The model of logistic() in R survey: Rscript logistic.R NAME FOLDER ROWS
# NAME is "linearised" or "replicated". It writes the standard errors, and prints the seconds for
# svyglm alone and the peak memory in GB.
suppressMessages(library(survey))
arguments <- commandArgs(TRUE)
setwd(arguments[2])
numbers <- function(file) matrix(readBin(file, "double", file.size(file) / 8), as.integer(arguments[3]))
predictors <- paste0("x", 1:19)
frame <- setNames(as.data.frame(numbers("frame.bin")), c("stratum", "psu", "w", "y", predictors))
design <- if (arguments[1] == "linearised") {
  svydesign(~psu, strata = ~stratum, weights = ~w, data = frame)
} else {
  svrepdesign(data = frame, weights = ~w, repweights = numbers("replicates.bin"), type = "Fay",
              rho = 0.5, combined.weights = TRUE, mse = TRUE, degf = 79)
}
took <- system.time(model <- svyglm(reformulate(predictors, "y"), design, family = quasibinomial()))
writeBin(as.double(SE(model)), "weights.bin")
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
cat(took[["elapsed"]], peak * 1024 / 1e9, "\n")
