"""A specification for forecasting that suits itself to the book."""
