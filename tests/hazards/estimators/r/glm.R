# One cause as a cloglog regression, and tests of proportional hazards, on simulated loans with
# late entry. Run in this folder: Rscript glm.R
library(sandwich)
library(splines)
library(survival)
set.seed(2)
loan <- function(id) {
  age <- (sample(0:2, 1) + 1):12
  zone <- sample(12, 1)
  vintage <- sample(0:5, 1)
  g <- sample(c("a", "b", "c"), 1)
  x <- round(rnorm(length(age)), 2)
  a <- exp(-3.4 + 0.3 * log(age) + (0.9 - 0.08 * age) * x + 0.4 * (g == "b") + sin(zone) / 3)
  b <- exp(-3.5 - 0.5 * x)
  event <- (runif(length(age)) < 1 - exp(-a - b)) * ifelse(runif(length(age)) < a / (a + b), 1, 2)
  rows <- data.frame(loan_id = id, age, event, x, g, zone, vintage, date = vintage + age)
  rows[seq_len(min(which(event > 0), length(age))), ]
}
rows <- do.call(rbind, lapply(1:600, loan))
write.csv(rows, "glm_panel.csv", row.names = FALSE, quote = FALSE)

own <- subset(rows, vintage >= 1)
exact <- glm.control(epsilon = 1e-14, maxit = 100)
fit <- glm(event == 1 ~ x * g + bs(age, df = 4) + factor(zone), binomial("cloglog"), own,
           control = exact)

# glm's own bread is the expected information. The observed one differs, as the link is not
# canonical, so both are given.
X <- model.matrix(fit)
h <- exp(fit$linear.predictors)
curvature <- ifelse(fit$y == 1, h * (h * exp(h) - expm1(h)) / expm1(h)^2, h)
observed <- solve(crossprod(X, curvature * X))
with_observed <- function(by) {
  meat <- vcovCL(fit, cluster = by, type = "HC0", cadjust = TRUE, multi0 = FALSE, sandwich = FALSE)
  nrow(X) * observed %*% meat %*% observed
}
errors <- function(covariance) sqrt(diag(covariance))
shown <- !grepl("zone|Intercept", names(coef(fit)))
write.csv(
  data.frame(
    term = names(coef(fit)),
    estimate = coef(fit),
    unadjusted = errors(observed),
    one_way = errors(with_observed(~zone)),
    two_way = errors(with_observed(~ zone + date)),
    unadjusted_expected = errors(vcov(fit)),
    one_way_expected = errors(vcovCL(fit, cluster = ~zone, type = "HC0")),
    two_way_expected = errors(vcovCL(fit, cluster = ~ zone + date, type = "HC0")),
    log_likelihood = as.numeric(logLik(fit))
  )[shown, ],
  "glm.csv", row.names = FALSE
)

# Average marginal effects, with the delta method by finite differences.
mean_at <- function(beta, ...) {
  terms <- delete.response(terms(fit))
  changed <- model.frame(terms, modifyList(own, list(...)), xlev = fit$xlevels)
  mean(-expm1(-exp(model.matrix(terms, changed) %*% beta)))
}
effects <- function(beta) c(
  x = (mean_at(beta, x = own$x + 1e-4) - mean_at(beta, x = own$x - 1e-4)) / 2e-4,
  sapply(c("b", "c"), function(level) mean_at(beta, g = level) - mean_at(beta, g = "a"))
)
gradient <- sapply(seq_along(coef(fit)), function(k) {
  step <- 1e-4 * (seq_along(coef(fit)) == k)
  (effects(coef(fit) + step) - effects(coef(fit) - step)) / 2e-4
})
write.csv(
  data.frame(
    name = names(effects(coef(fit))),
    estimate = effects(coef(fit)),
    std_error = errors(gradient %*% observed %*% t(gradient))
  ),
  "glm_margins.csv", row.names = FALSE
)

cox <- coxph(Surv(age - 1, age, event == 1) ~ x + g, rows)
write.csv(cox.zph(cox, transform = "identity")$table, "zph.csv")
