"""Readers of text, Excel, Stata, SPSS and Parquet files."""
