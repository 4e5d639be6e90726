"""The shell of ``plantloop identify``: run folders and CSV files in, a model file out."""
