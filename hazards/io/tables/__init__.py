"""The one way in for tables: text, Parquet, workbooks, Stata and SAS, as batches of text."""
