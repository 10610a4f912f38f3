"""Pages, charts, figures and the wording of results."""
