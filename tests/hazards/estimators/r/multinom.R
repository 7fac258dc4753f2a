# The multinomial logit on the simulated loans of glm.R. Run in this folder: Rscript multinom.R
library(nnet)
rows <- read.csv("glm_panel.csv")
rows$w <- 1 + rows$loan_id %% 3

describe <- function(name, formula, weights) {
  environment(formula) <- environment()
  fit <- multinom(formula, rows, weights, Hess = TRUE, reltol = 1e-15, maxit = 5000, trace = FALSE)
  x <- model.matrix(formula, rows)
  residuals <- weights * residuals(fit)[, -1]
  scores <- cbind(residuals[, 1] * x, residuals[, 2] * x)
  bread <- vcov(fit)
  sandwich <- function(meat) sqrt(diag(bread %*% meat %*% bread))
  by <- function(cluster) {
    sums <- rowsum(scores, cluster)
    crossprod(sums) * nrow(sums) / (nrow(sums) - 1)
  }
  found <- data.frame(
    model = name,
    term = colnames(x),
    estimate = as.vector(t(coef(fit))),
    unadjusted = sqrt(diag(bread)),
    robust = sandwich(crossprod(scores)),
    loan = sandwich(by(rows$loan_id)),
    two_way = suppressWarnings(sandwich(by(rows$zone) + by(rows$date) - by(paste(rows$zone, rows$date)))),
    log_likelihood = as.numeric(logLik(fit))
  )
  subset(found, !grepl("factor|Intercept", term))
}

write.csv(
  rbind(
    describe("ages", event ~ x + g + factor(age), rep(1, nrow(rows))),
    describe("smooth", event ~ x + g + log(age), rows$w)
  ),
  "multinom.csv", row.names = FALSE
)
