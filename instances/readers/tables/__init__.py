"""The tables of a study (profiles, flexibility and units), from CSV files and workbooks as people save them."""
