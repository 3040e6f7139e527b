"""Text tables: CSV and its relatives, as apps and spreadsheets write them."""
