"""The papers' experiments, for ``plantloop reproduce``. Internal."""
