# Cox and Fine-Gray fits on simulated loans. Run in this folder: Rscript partial.R
library(survival)
library(cmprsk)
set.seed(2)
n <- 900
loans <- data.frame(
  loan_id = 1:n, x = round(rnorm(n) + 1, 2), g = sample(c("a", "b", "c"), n, TRUE),
  w = sample(c(1, 2, 5), n, TRUE), pool = sample(c("p", "q"), n, TRUE), state = sample(35, n, TRUE),
  entry = sample(0:3, n, TRUE, c(0.6, 0.2, 0.1, 0.1))
)
prepay <- 0.06 * exp(0.5 * loans$x + 0.4 * (loans$g == "b"))
default <- 0.12 * exp(-0.5 * loans$x + 0.5 * (loans$pool == "q"))
end <- ceiling(rexp(n, prepay + default))
censored <- sample(4:10, n, TRUE)
loans$exit <- pmin(end, censored)
loans$event <- (end <= censored) * ifelse(runif(n) < prepay / (prepay + default), 1, 2)
write.csv(loans, "partial_loans.csv", row.names = FALSE, quote = FALSE)

late <- loans[loans$exit > loans$entry, ]
rows <- late[rep(seq_len(nrow(late)), late$exit - late$entry), ]
rows$age <- rows$entry + sequence(late$exit - late$entry)
rows$event <- rows$event * (rows$age == rows$exit)
rows$z <- sin(rows$loan_id * rows$age)
rows$row <- seq_len(nrow(rows))
found <- list()
keep <- function(model, name, value) {
  found[[length(found) + 1]] <<- data.frame(model, name, value = c(value))
}

# Both causes at once, so that the sandwich has the covariance between them.
both <- rbind(transform(rows, cause = 1), transform(rows, cause = 2))
both$X <- with(both, cbind(
  cbind(x, z, g == "b", g == "c") * (cause == 1), cbind(x, z) * (cause == 2)
))
cox <- function(both) {
  coxph(Surv(age - 1, age, event == cause) ~ X + strata(layer), both,
    weights = weight, cluster = group, control = coxph.control(eps = 1e-12, toler.chol = 1e-14)
  )
}
for (model in c("plain", "weights", "strata")) {
  both$weight <- if (model == "plain") 1 else both$w
  both$layer <- if (model == "strata") paste(both$cause, both$pool) else both$cause
  for (by in c("row", "loan_id", "state", "age", "state_age")) {
    both$group <- if (by == "state_age") paste(both$state, both$age) else both[[by]]
    fit <- cox(both)
    keep(paste("cox", model), by, vcov(fit))
  }
  keep(paste("cox", model), "estimate", coef(fit))
  keep(paste("cox", model), "unadjusted", fit$naive.var)
  keep(paste("cox", model), "log_likelihood", fit$loglik[2])
}
fit <- coxph(Surv(age - 1, age, event == 1) ~ x + strata(pool), rows, weights = w)
curves <- survfit(fit, data.frame(x = 0, pool = c("p", "q")), ctype = 2)
keep("cox strata", "cumulative_hazard", summary(curves, times = 1:3)$cumhaz)

for (cause in 1:2) {
  fit <- with(loans, crr(exit, event, cbind(x, g == "b", g == "c"), failcode = cause, gtol = 1e-12))
  keep(paste("crr", cause), "estimate", fit$coef)
  keep(paste("crr", cause), "robust", fit$var)
  keep(paste("crr", cause), "log_likelihood", fit$loglik)
}
late$state_code <- factor(late$event, 0:2)
for (model in c("late", "late strata")) {
  late$layer <- if (model == "late") 1 else late$pool
  spells <- finegray(Surv(entry, exit, state_code) ~ x + g + loan_id + pool + strata(layer), late,
    id = loan_id, etype = "2"
  )
  spells$layer <- if (model == "late") 1 else spells$pool
  fit <- coxph(Surv(fgstart, fgstop, fgstatus) ~ x + g + strata(layer), spells,
    weights = fgwt, cluster = loan_id, ties = "breslow"
  )
  keep(paste("finegray", model), "estimate", coef(fit))
  keep(paste("finegray", model), "robust", vcov(fit))
}
write.csv(do.call(rbind, found), "partial.csv", row.names = FALSE, quote = FALSE)
