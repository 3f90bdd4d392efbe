# Makes sample.csv, bootstrap.csv, half_samples.csv and answers.csv in the current folder:
#   Rscript make_answers.R
suppressMessages(library(survey))
set.seed(1)
options(survey.replicates.mse = TRUE)

n <- 280
psu <- sort(c(1:14, sample(14, n - 14, replace = TRUE)))
d <- data.frame(stratum = (psu + 1) %/% 2, psu = psu)
# A second design, with three or four PSUs to a stratum.
d$wide <- pmin((psu + 2) %/% 3, 4)
d$w <- round(runif(14, 20, 60)[psu] * runif(n, 0.8, 1.2), 2)
d$sex <- sample(c("F", "M"), n, replace = TRUE)
d$region <- sample(c("a", "b", "c"), n, replace = TRUE)
d$x <- round(rgamma(n, 4) + runif(14)[psu], 3)
d$y <- round(10 * d$x * rlnorm(n, 0, 0.4) + 8 * (d$sex == "M") + rnorm(14, 0, 4)[psu], 3)
write.csv(d, "sample.csv", row.names = FALSE, quote = FALSE)

paired <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d)
wide <- svydesign(~psu, strata = ~wide, weights = ~w, data = d)
designs <- list(
  linearised = wide,
  jk1 = as.svrepdesign(svydesign(~psu, weights = ~w, data = d), "JK1"),
  jkn = as.svrepdesign(wide, "JKn"),
  brr = as.svrepdesign(paired, "BRR"),
  fay = as.svrepdesign(paired, "Fay", fay.rho = 0.3),
  bootstrap = as.svrepdesign(wide, "subbootstrap", replicates = 30)
)
halves <- weights(designs$brr, "replication")
designs$sdr <- svrepdesign(
  data = d, weights = ~w, repweights = d$w * (1 + (halves - 1) / sqrt(2)), type = "successive-difference"
)
by_psu <- function(factors, file) write.csv(factors[!duplicated(psu), ], file, row.names = FALSE)
by_psu(halves, "half_samples.csv")
by_psu(weights(designs$bootstrap, "replication"), "bootstrap.csv")

# With replicates, oldsvyquantile takes the share strictly below the estimate, and with a design the
# share at or below it. This is the latter for replicates.
woodruff <- function(design, q) {
  at <- function(p) coef(svyquantile(~y, design, p, qrule = "math", ci = FALSE))
  z <- qnorm(0.975)
  reach <- z * c(SE(svymean(as.numeric(d$y <= at(q)), design)))
  structure(at(q), var = ((at(q + reach) - at(q - reach)) / (2 * z))^2, class = "svystat")
}

statistics <- function(design, direct) {
  quantile <- if (direct) {
    svyquantile(~y, design, 0.4, qrule = "math", interval.type = "quantile", df = Inf)
  } else if (inherits(design, "svyrep.design")) {
    woodruff(design, 0.4)
  } else {
    # Only the older function centres Woodruff's interval on q.
    oldsvyquantile(~y, design, 0.4, ci = TRUE, method = "constant", f = 1, df = Inf)
  }
  list(
    total = svytotal(~y, design),
    mean = svymean(~y, design),
    share = svymean(~region, design),
    ratio = svyratio(~y, ~x, design),
    domain_total = svyby(~y, ~region, design, svytotal),
    domain_mean = svyby(~y, ~region, design, svymean),
    quantile = quantile
  )
}

rows <- list()
for (name in names(designs)) for (distance in c("none", "linear", "raking")) {
  design <- designs[[name]]
  if (distance != "none") {
    design <- calibrate(design, ~ sex + x, c(11500, 5600, 52000), calfun = distance, epsilon = 1e-12, compress = FALSE)
  }
  found <- statistics(design, name %in% c("brr", "fay", "bootstrap", "sdr"))
  for (stat in names(found)) {
    rows[[length(rows) + 1]] <- data.frame(
      method = name, distance = distance, stat = stat,
      estimate = as.vector(coef(found[[stat]])), se = as.vector(unlist(SE(found[[stat]])))
    )
  }
}
write.csv(do.call(rbind, rows), "answers.csv", row.names = FALSE, quote = FALSE)
cat("survey", format(packageVersion("survey")), "\n")
