"""Tables as people save them: text, workbooks, Parquet, and pandas and xarray objects."""
