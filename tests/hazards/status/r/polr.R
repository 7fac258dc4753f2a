# Run in this folder. The rows come from whole-number arithmetic, which test_ordered.py repeats.
i <- 1:3000
d <- data.frame(ltv = 60 + (i * 37) %% 41, arm = as.numeric(i %% 3 == 0))
latent <- 0.03 * (d$ltv - 80) + 0.5 * d$arm + qlogis(((i * 7919) %% 1009 + 0.5) / 1009)
d$y <- factor(findInterval(latent, c(-1.5, 1.2)))
m <- MASS::polr(y ~ ltv + arm, d, Hess = TRUE,
                control = list(reltol = 1e-15, ndeps = rep(1e-6, 4)))
write.csv(data.frame(estimate = c(coef(m), m$zeta), std_error = sqrt(diag(vcov(m)))), "polr.csv")
