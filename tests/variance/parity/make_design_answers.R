# Makes stages.csv and design_answers.csv in the current folder:
#   Rscript make_design_answers.R
suppressMessages(library(survey))
stopifnot(packageVersion("survey") >= "4.5")
set.seed(2)
options(survey.replicates.mse = TRUE)

stratum_of_psu <- rep(1:5, c(4, 3, 6, 5, 4))
psu_of_class <- rep(seq_along(stratum_of_psu), sample(4:5, 22, replace = TRUE))
class <- rep(seq_along(psu_of_class), sample(3:5, length(psu_of_class), replace = TRUE))
n <- length(class)
d <- data.frame(id = 1:n, stratum = stratum_of_psu[psu_of_class[class]], psu = psu_of_class[class], class = class)
d$grade <- ave(d$class, d$psu, FUN = function(x) 1 + (x - min(x) >= 2))
d$psus <- c(9, 40, 11, 30, 6)[d$stratum]
d$psus_all <- c(9, 3, 11, 30, 6)[d$stratum]
d$classes <- sample(5:12, 22, replace = TRUE)[d$psu]
d$classes_of_grade <- sample(4:9, 44, replace = TRUE)[2 * d$psu + d$grade - 2]
d$pupils <- sample(6:20, max(class), replace = TRUE)[class]
# R pairs probabilities with units rightly only if their labels sort alike as text.
d$class <- d$class + 1000
d$people <- c(300, 2000, 150, 900, 500)[d$stratum]
d$p_psu <- round(runif(22, 0.05, 0.8), 3)[d$psu]
d$p_class <- round(runif(max(class), 0.2, 0.9), 3)[class]
d$p <- round(runif(n, 0.02, 0.6), 3)
d$p_certain <- ifelse(d$id %% 9 == 0, 1, d$p)
d$lonely <- ifelse(d$psu %in% c(3, 12), 10 + d$psu, d$stratum)
d$w <- round(runif(22, 20, 60)[d$psu] * runif(n, 0.8, 1.2), 2)
d$sex <- sample(c("F", "M"), n, replace = TRUE)
d$region <- sample(c("a", "b", "c"), n, replace = TRUE)
d$x <- round(rgamma(n, 4) + runif(22)[d$psu], 3)
d$y <- round(10 * d$x * rlnorm(n, 0, 0.4) + 8 * (d$sex == "M") + rnorm(22, 0, 4)[d$psu], 3)
d$rare <- runif(n) < 0.08
d$zone <- ifelse(d$psu %in% c(1, 2, 8, 9, 10), "narrow", "wide")
write.csv(d, "stages.csv", row.names = FALSE, quote = FALSE)

d$apart <- d$stratum + 100 * (d$p_certain == 1)
d$one <- 1
stratified <- svydesign(~psu, strata = ~stratum, fpc = ~psus, data = d)
lonely <- function() svydesign(~psu, strata = ~lonely, weights = ~w, data = d)
designs <- list(
  simple = svydesign(~id, fpc = ~I(0 * id + 1000), data = d),
  stratified = svydesign(~id, strata = ~stratum, fpc = ~people, data = d),
  clusters = stratified,
  take_all = svydesign(~psu, strata = ~stratum, fpc = ~psus_all, data = d),
  two_stages = svydesign(~psu + class, strata = ~stratum, fpc = ~psus + classes, data = d),
  three_stages = svydesign(
    ~psu + class + id, strata = ~stratum + grade + one, fpc = ~psus + classes_of_grade + pupils, data = d, nest = TRUE
  ),
  brewer = svydesign(~id, strata = ~stratum, fpc = ~p, pps = "brewer", data = d),
  # R leaves it to the user to give certainty units a stratum of their own.
  certain = svydesign(~id, strata = ~apart, fpc = ~p_certain, pps = "brewer", data = d),
  brewer_stages = svydesign(~psu + class, strata = ~stratum, fpc = ~p_psu + p_class, pps = "brewer", data = d),
  poisson = svydesign(~1, probs = ~p, pps = poisson_sampling(d$p), data = d),
  certainty = lonely(), adjust = lonely(), average = lonely(),
  jackknife = as.svrepdesign(stratified, "JKn")
)

rows <- list()
for (name in names(designs)) for (calibrated in c(FALSE, TRUE)) {
  options(survey.lonely.psu = if (name %in% c("certainty", "adjust", "average")) name else "fail")
  design <- designs[[name]]
  if (calibrated) {
    # Totals near the design's own, so that every replicate can meet them.
    totals <- colSums(model.matrix(~ sex + x, d) * weights(design, "sampling")) * c(1.05, 1.1, 1.02)
    design <- calibrate(design, ~ sex + x, totals, calfun = "raking", epsilon = 1e-12, compress = FALSE)
  }
  put <- function(stat, ...) {
    found <- list(...)
    for (column in names(found)) {
      rows[[length(rows) + 1]] <<- data.frame(name, calibrated, stat, column, value = as.vector(found[[column]]))
    }
  }
  layout <- switch(name, jackknife = stratified, poisson = designs$simple, designs[[name]])
  drawn <- !(name == "take_all" & d$stratum == 2) & !(name == "certain" & d$p_certain == 1)
  freedom <- function(inside) degf(layout[inside & drawn, ])
  with_t <- function(stat, found, df, ...) {
    reach <- qt(0.975, df) * as.vector(unlist(SE(found)))
    put(stat, estimate = coef(found), se = unlist(SE(found)), ci_low = coef(found) - reach, df = df, ...)
  }
  df <- freedom(TRUE)
  by_zone <- c(freedom(d$zone == "narrow"), freedom(d$zone == "wide"))
  mean <- svymean(~y, design, deff = TRUE)
  with_t("mean", mean, df, deff = deff(mean))
  with_t("ratio", svyratio(~y, ~x, design), df)
  shares <- svymean(~region, design, deff = TRUE)
  put("shares", estimate = coef(shares), se = SE(shares), deff = deff(shares))
  if (all(drawn) && name != "jackknife") {
    for (method in c("beta", "xlogit")) {
      ends <- attr(svyciprop(~rare, design, method), "ci")
      put(method, ci_low = ends[1], ci_high = ends[2])
    }
  }
  total <- svytotal(~y, design, deff = TRUE)
  with_t("total", total, df)
  counts <- svytotal(~region, design, deff = TRUE)
  put("counts", estimate = coef(counts), se = SE(counts))
  # R's design effect of a Poisson total lacks the division by the size of the sample.
  if (name != "poisson") {
    put("total", deff = deff(total))
    put("counts", deff = deff(counts))
  }
  # R averages over the strata of a domain alone.
  if (name == "average") next
  wide <- function(column) d[[column]] * cbind(d$zone == "narrow", d$zone == "wide")
  sums <- svytotal(cbind(ny = wide("y")[, 1], wy = wide("y")[, 2], n1 = wide("one")[, 1], w1 = wide("one")[, 2]), design)
  if (name == "jackknife") {
    means <- svyby(~y, ~zone, design, svymean, covmat = TRUE)
    gap <- svycontrast(means, c(1, -1))
  } else {
    means <- svycontrast(sums, list(narrow = quote(ny / n1), wide = quote(wy / w1)))
    gap <- svycontrast(sums, quote(ny / n1 - wy / w1))
  }
  with_t("domain_means", means, by_zone)
  put("difference", difference = coef(gap), se = SE(gap), p = 2 * pt(-abs(coef(gap) / SE(gap)), min(by_zone)))
  gap <- svycontrast(sums, c(1, -1, 0, 0))
  put("difference_of_totals", difference = coef(gap), se = SE(gap))
  if (name %in% c("simple", "stratified", "clusters", "two_stages", "three_stages")) {
    put("domain_deff", deff = deff(svyby(~y, ~zone, design, svymean, deff = TRUE)))
    ends <- confint(oldsvyquantile(~y, design, 0.5, ci = TRUE, method = "constant", f = 1, df = df))
    put("median", ci_low = ends[1], ci_high = ends[2])
    if (!calibrated) {
      ends <- sapply(c("narrow", "wide"), function(z) attr(svyciprop(~rare, design[d$zone == z, ], "beta"), "ci"))
      put("domain_beta", ci_low = ends[1, ], ci_high = ends[2, ])
    }
  }
}
answers <- do.call(rbind, rows)
answers$value <- signif(answers$value, 11)
write.csv(answers, "design_answers.csv", row.names = FALSE, quote = FALSE)
cat("survey", format(packageVersion("survey")), "\n")
