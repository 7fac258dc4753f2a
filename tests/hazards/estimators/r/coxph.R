# Cause-specific Cox fits on simulated loans with late entry. Run in this folder: Rscript coxph.R
library(survival)
set.seed(1)
loan <- function(id) {
  age <- (sample(0:3, 1) + 1):8
  x <- round(rnorm(length(age)) + 1, 3)
  g <- sample(c("a", "b", "c"), 1)
  a <- exp(-2.5 + 0.6 * x + 0.4 * (g == "b"))
  b <- exp(-2.2 - 0.5 * x)
  event <- (runif(length(age)) < 1 - exp(-a - b)) * ifelse(runif(length(age)) < a / (a + b), 1, 2)
  data.frame(loan_id = id, age, event, x, g)[seq_len(min(which(event > 0), length(age))), ]
}
rows <- do.call(rbind, lapply(1:300, loan))
write.csv(rows, "coxph_panel.csv", row.names = FALSE, quote = FALSE)

report <- function(equation, fit) {
  zero <- survfit(fit, newdata = data.frame(x = 0, g = "a"), ctype = 2)
  data.frame(
    equation,
    name = c(names(coef(fit)), paste("age", zero$time), "log_likelihood"),
    estimate = c(coef(fit), log(diff(c(0, zero$cumhaz))), fit$loglik[2]),
    # Only at the first age is the cumulative hazard's error that of one increment.
    std_error = c(sqrt(diag(vcov(fit))), zero$std.err[1] / zero$cumhaz[1], rep(NA, length(zero$time)))
  )
}
write.csv(
  rbind(
    report("prepay", coxph(Surv(age - 1, age, event == 1) ~ x + g, rows)),
    report("default", coxph(Surv(age - 1, age, event == 2) ~ x, rows))
  ),
  "coxph.csv", row.names = FALSE
)
