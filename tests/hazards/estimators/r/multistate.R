# A multinomial logit for each payment state, on simulated loans with late entry, weights and
# unknown states. Run in this folder: Rscript multistate.R
library(nnet)
set.seed(3)
outcomes <- c("current", "late_30", "late_90", "prepaid", "defaulted")
constants <- rbind(c(0, -1.5, -Inf, -2.5, -Inf), c(0, 0, -0.3, -1, -Inf), c(-0.5, -Inf, 0, -Inf, 0))
slopes <- rbind(c(0, 0.6, 0, -0.4, 0), c(-0.5, 0, 0.4, -0.3, 0), c(-0.4, 0, 0, 0, 0.5))
loan <- function(id) {
  state <- 1
  rows <- NULL
  flag <- rbinom(1, 1, 0.4)
  for (age in (sample(0:2, 1) + 1):10) {
    x <- round(rnorm(1), 2)
    end <- sample(5, 1, prob = exp(constants[state, ] + slopes[state, ] * (x + flag)))
    rows <- rbind(rows, data.frame(
      loan_id = id, age, event = max(end - 3, 0), payment_state = outcomes[state], x, flag,
      w = 1 + id %% 3, end
    ))
    if (end > 3) break
    state <- end
  }
  rows
}
rows <- do.call(rbind, lapply(1:500, loan))
write.csv(subset(rows, select = -end), "multistate_panel.csv", row.names = FALSE, quote = FALSE)

# The last row of a loan that survives shows no state: it may have ended in any live one.
unknown <- rows$age == 10 & rows$event == 0
found <- NULL
for (state in 1:3) {
  own <- rows$payment_state == outcomes[state]
  ends <- c(state, setdiff(which(is.finite(constants[state, ])), state))
  y <- outer(rows$end[own], ends, "==") * 1
  y[unknown[own], ] <- rep(ends <= 3, each = sum(unknown[own]))
  x <- cbind(constant = 1, x = rows$x[own], flag = rows$flag[own])
  for (model in c("complete", "censored")) {
    used <- if (model == "complete") rows$age[own] < 10 else rep(TRUE, sum(own))
    w <- if (model == "complete") rows$w[own] else rep(1, sum(own))
    fit <- multinom(y[used, ] ~ x[used, -1], weights = w[used], censored = model == "censored",
                    Hess = TRUE, reltol = 1e-15, maxit = 5000, trace = FALSE)
    errors <- clustered <- NA
    if (model == "complete") {
      residuals <- w[used] * (y[used, ] - fitted(fit))[, -1]
      scores <- do.call(cbind, lapply(seq_len(ncol(residuals)), \(k) residuals[, k] * x[used, ]))
      meat <- crossprod(rowsum(scores, rows$loan_id[own][used])) * 500 / 499
      errors <- sqrt(diag(vcov(fit)))
      clustered <- sqrt(diag(vcov(fit) %*% meat %*% vcov(fit)))
    }
    found <- rbind(found, data.frame(
      model, equation = rep(paste(outcomes[state], "to", outcomes[ends[-1]]), each = 3),
      term = colnames(x), estimate = as.vector(t(coef(fit))), unadjusted = errors, clustered
    ))
  }
}
write.csv(found, "multistate.csv", row.names = FALSE)
