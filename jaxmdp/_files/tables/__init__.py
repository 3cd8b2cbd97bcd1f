"""Tables in CSV files and Excel workbooks."""
