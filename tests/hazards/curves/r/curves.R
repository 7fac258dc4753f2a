# Simulates loans and writes R's curves for them. Run in this folder: Rscript curves.R
# The stored output is from the versions in versions.txt.
library(survival)
library(cmprsk)

set.seed(1996)
n <- 300
group <- rep(c("high", "low"), each = n / 2)
entry <- ifelse(runif(n) < 0.4, sample(1:8, n, TRUE), 0)
exit <- entry + pmin(1 + rgeom(n, ifelse(group == "high", 0.15, 0.08)), 12)
event <- sample(0:2, n, TRUE, c(0.25, 0.55, 0.2))
loans <- data.frame(group, entry, exit, event)
save <- function(frame, name) write.csv(frame, name, row.names = FALSE, quote = FALSE)
save(loans, "simulated_loans.csv")

by_group <- function(rows) {
  do.call(rbind, lapply(split(loans, loans$group), function(d) cbind(group = d$group[1], rows(d))))
}

# cmprsk knows no late entry: here every loan is followed from age 0.
save(by_group(function(d) {
  age <- seq_len(max(d$exit))
  shares <- timepoints(cuminc(d$exit, d$event), age)$est
  data.frame(age, prepaid = shares[1, ], defaulted = shares[2, ])
}), "cmprsk_incidence.csv")

save(by_group(function(d) {
  fit <- survfit(Surv(entry, exit, factor(event, 0:2)) ~ 1, d, id = seq_len(nrow(d)))
  age <- seq_len(max(d$exit))
  shares <- summary(fit, times = age)$pstate
  data.frame(age, prepaid = shares[, 2], defaulted = shares[, 3], surviving = shares[, 1])
}), "survfit_incidence.csv")

save(by_group(function(d) {
  causes <- list(any = 1:2, prepay = 1, default = 2)
  do.call(rbind, lapply(names(causes), function(cause) {
    fit <- survfit(Surv(entry, exit, event %in% causes[[cause]]) ~ 1, d, conf.type = "log-log")
    s <- summary(fit, times = seq_len(max(d$exit)))
    data.frame(cause, age = s$time, survival = s$surv, lower = s$lower, upper = s$upper)
  }))
}), "survfit_survival.csv")

writeLines(c(R.version.string, paste("survival", packageVersion("survival")),
             paste("cmprsk", packageVersion("cmprsk"))), "versions.txt")
