# Makes acs_answers.csv in the current folder, from the folder of real data:
#   Rscript make_acs_answers.R DATA
suppressMessages(library(survey))
d <- read.csv(file.path(commandArgs(TRUE)[1], "acs_oregon/housing.csv.gz"))
d <- d[!is.na(d$TEN) & !is.na(d$HINCP), ]
d$tenure <- ifelse(d$TEN <= 2, "own", "rent")
d$size <- as.character(pmin(d$NP, 4))
d$rich <- ifelse(d$HINCP > 75000, "yes", "no")
d$all <- "All"
design <- svrepdesign(
  data = d, weights = ~WGTP, repweights = "^WGTP[0-9]+$", type = "successive-difference", mse = TRUE
)
rows <- list()
for (across in c("all", "tenure", "rich")) for (column in unique(d[[across]])) {
  own <- design[d[[across]] == column, ]
  for (variable in c("size", "tenure")) for (level in sort(unique(d[[variable]]))) {
    inside <- own$variables[[variable]] == level
    if (!any(inside)) next
    found <- list(
      share = svymean(as.numeric(inside), own),
      total = svytotal(as.numeric(inside), own),
      mean = svymean(~HINCP, own[inside, ])
    )
    for (stat in names(found)) {
      rows[[length(rows) + 1]] <- data.frame(
        stat, variable, level, column_variable = if (across == "all") "All" else across, column_level = column,
        estimate = signif(coef(found[[stat]]), 11), se = signif(as.vector(SE(found[[stat]])), 11)
      )
    }
  }
}
write.csv(do.call(rbind, rows), "acs_answers.csv", row.names = FALSE, quote = FALSE)
