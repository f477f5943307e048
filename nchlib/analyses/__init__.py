"""From the runs of a study to tables and figures. Each analysis is one file here."""
