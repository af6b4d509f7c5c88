"""Starting values: sample `moments`, and for ARMA terms the `arma_search`."""
