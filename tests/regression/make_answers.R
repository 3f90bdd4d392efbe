# Makes answers.csv in the current folder, from the folder of real data:
#   Rscript make_answers.R DATA
suppressMessages(library(survey))
stopifnot(packageVersion("survey") >= "4.5")
options(survey.replicates.mse = TRUE)
read <- function(name) read.csv(file.path(commandArgs(TRUE)[1], "jobs", paste0(name, ".csv.gz")))

schools <- list(
  gaussian = api00 ~ ell + meals + stype,
  binomial = I(api00 > 650) ~ mobility + stype,
  poisson = api_stu ~ meals + stype + offset(log(enroll)),
  domain = quote(meals > 10), margin = ~awards, amount = ~api00, by = ~stype
)
adults <- list(
  gaussian = HI_CHOL ~ RIAGENDR * agecat + factor(race),
  binomial = HI_CHOL ~ agecat + factor(race),
  poisson = agecat ~ RIAGENDR + factor(race),
  domain = quote(agecat > 1), margin = ~ factor(RIAGENDR), amount = ~agecat, by = ~race
)
surveys <- list(
  apiclus1 = list(svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = read("apiclus1")), schools, "JK1"),
  apistrat = list(svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = read("apistrat")), schools, "JKn"),
  nhanes = list(svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = read("nhanes")), adults, "JKn")
)

rows <- list()
for (name in names(surveys)) for (errors in c("linearised", "jackknife")) for (how in c("whole", "domain", "calibrated")) {
  design <- surveys[[name]][[1]]
  job <- surveys[[name]][[2]]
  note <- function(what, values) rows[[length(rows) + 1]] <<- data.frame(
    survey = name, errors, how, what, values = paste(sprintf("%.10g", values), collapse = " ")
  )
  if (errors == "jackknife") design <- as.svrepdesign(design, surveys[[name]][[3]])
  if (how == "domain") design <- design[eval(job$domain, design$variables), ]
  if (how == "calibrated") {
    # The whole grows by 5%, and the second class by 10%.
    counts <- coef(svytotal(job$margin, design))
    design <- calibrate(design, job$margin, unname(c(1.05 * sum(counts), 1.1 * counts[2])), compress = FALSE)
  }
  for (kind in c("gaussian", "binomial", "poisson")) {
    links <- list(gaussian = gaussian(), binomial = quasibinomial(), poisson = quasipoisson())
    model <- svyglm(job[[kind]], design, family = links[[kind]], control = list(epsilon = 1e-14, maxit = 50))
    test <- regTermTest(model, if (name == "nhanes") "factor(race)" else "stype")
    note(paste(kind, "estimate"), coef(model))
    note(paste(kind, "covariance"), vcov(model)[upper.tri(vcov(model), diag = TRUE)])
    note(paste(kind, "p"), coef(summary(model))[, 4])
    note(paste(kind, "term"), c(test$Ftest, test$df, test$ddf, test$p))
  }
  means <- svyby(job$amount, job$by, design, svymean, covmat = TRUE, return.replicates = errors == "jackknife")
  labels <- lapply(names(coef(means)), as.name)
  changes <- svycontrast(means, list(
    bquote(.(labels[[2]]) / .(labels[[1]]) - 1), bquote(log(.(labels[[1]])) - (.(labels[[2]]) + .(labels[[3]])) / 900)
  ))
  note("covariance", vcov(means))
  note("contrast", c(coef(changes), SE(changes)))
}
write.csv(do.call(rbind, rows), "answers.csv", row.names = FALSE)
