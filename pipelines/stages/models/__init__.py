"""How the estimate stage fits each kind of model: `ESTIMATOR.fit(inputs, model, panel)`."""
