# Simulates loans with heavy ties, and writes R's standard errors and tests for them.
# Run in this folder: Rscript comparisons.R. The versions are those in versions.txt.
library(survival)
library(cmprsk)

set.seed(1988)
n <- 450
group <- sample(c("a", "b", "c"), n, TRUE)
entry <- ifelse(runif(n) < 0.3, sample(1:4, n, TRUE), 0)
longest <- c(a = 12, b = 9, c = 6)[group]
exit <- entry + pmin(1 + rgeom(n, c(a = 0.15, b = 0.2, c = 0.25)[group]), longest)
event <- sample(0:2, n, TRUE, c(0.25, 0.5, 0.25))
w <- ifelse(event == 2, 1, sample(c(2.5, 6), n, TRUE))  # defaults are oversampled
loans <- data.frame(loan_id = seq_len(n), group, entry, exit, event, w)
save <- function(frame, name) write.csv(frame, name, row.names = FALSE, quote = FALSE)
save(loans, "compared_loans.csv")

save(do.call(rbind, lapply(split(loans, loans$group), function(d) {
  age <- sort(unique(d$exit))
  errors <- function(weight) {
    fit <- survfit(Surv(entry, exit, factor(event, 0:2)) ~ 1, d, id = loan_id, weights = weight)
    summary(fit, times = age)$std.err
  }
  plain <- errors(rep(1, nrow(d)))
  weighted <- errors(d$w)
  km <- survfit(Surv(entry, exit, event == 2) ~ 1, d, id = loan_id, weights = w, robust = TRUE)
  # cmprsk knows no late entry: there every loan is followed from age 0.
  aalen <- sqrt(timepoints(cuminc(d$exit, d$event), age)$var)
  data.frame(
    group = d$group[1], age, prepaid = plain[, 2], defaulted = plain[, 3],
    weighted_surviving = weighted[, 1], weighted_prepaid = weighted[, 2],
    weighted_defaulted = weighted[, 3], weighted_km = summary(km, times = age)$std.err,
    cuminc_prepaid = aalen[1, ], cuminc_defaulted = aalen[2, ]
  )
})), "standard_errors.csv")

causes <- list(any = 1:2, prepay = 1, default = 2)
gray <- cuminc(loans$exit, loans$event, loans$group)$Tests[, "stat"]
save(do.call(rbind, lapply(names(causes), function(cause) {
  loans$ended <- loans$event %in% causes[[cause]]
  # survdiff knows no late entry. The score test of the exact partial likelihood is the log-rank.
  rows <- survSplit(Surv(entry, exit, ended) ~ group, loans, cut = 1:20)
  exact <- coxph(Surv(rep(1, nrow(rows)), ended) ~ group + strata(exit), rows, ties = "exact")
  robust <- coxph(Surv(entry, exit, ended) ~ group, loans, weights = w, cluster = loan_id,
                  ties = "breslow")
  data.frame(
    cause, survdiff = survdiff(Surv(exit, ended) ~ group, loans)$chisq,
    late_entry = exact$score, weighted = c(robust$rscore),
    gray = c(any = NA, prepay = gray[[1]], default = gray[[2]])[[cause]]
  )
})), "group_tests.csv")
