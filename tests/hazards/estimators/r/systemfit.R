# Two-step SUR with age dummies on a simulated sample. Run in this folder: Rscript systemfit.R
suppressMessages(library(systemfit))
set.seed(1)
cells <- data.frame(cell = 1:60, age = rep(1:5, 12), u = rnorm(60), v = rnorm(60))
cells$prepay_hazard <- signif(exp(-3 + 0.1 * cells$age + 0.5 * cells$u), 6)
cells$default_hazard <- signif(exp(-6 + 0.3 * cells$u + 0.5 * cells$v), 6)
rows <- cells[sample(60, 300, replace = TRUE), ]
rows$x <- round(rows$u + rnorm(300), 4)
rows$z <- round(rows$v + rnorm(300), 4)
rows$g <- sample(c("a", "b", "c"), 300, replace = TRUE)
rows$loan_id <- sprintf("L%03d", 1:300)
write.csv(rows[, !names(rows) %in% c("u", "v")], "systemfit_sample.csv", row.names = FALSE)

fit <- systemfit(
  list(
    prepay = log(prepay_hazard) ~ 0 + factor(age) + x + z:g,
    default = log(default_hazard) ~ 0 + factor(age) + z + g
  ),
  method = "SUR", data = rows, methodResidCov = "noDfCor"
)
values <- c(coef(fit), fit$residCovEst[c(1, 4, 2)], sapply(summary(fit)$eq, `[[`, "r.squared"))
names(values)[-seq_along(coef(fit))] <- c(
  "residual_variance_prepay", "residual_variance_default", "residual_covariance",
  "r_squared_prepay", "r_squared_default"
)
errors <- c(sqrt(diag(vcov(fit))), rep(NA, 5))
write.csv(
  data.frame(name = names(values), estimate = values, std_error = errors),
  "systemfit.csv", row.names = FALSE
)
