"""One set of reports: the operator that it implies, and where each report lies in its output."""
