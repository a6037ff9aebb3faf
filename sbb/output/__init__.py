"""The forms that a result takes: its file, the log, the summary, tables and the report."""
