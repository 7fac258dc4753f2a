"""How the estimate stage fits each kind of model: `ESTIMATOR.fit(build, model, panel)`."""
