"""The one way in for tables: delimited text, Parquet and workbooks, as batches of text."""
