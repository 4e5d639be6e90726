"""System identification: reads run folders and CSV files, and writes a model file."""
