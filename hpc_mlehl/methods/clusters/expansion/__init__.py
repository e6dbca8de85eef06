"""Any graph cut into small clusters, each fitted alone, and the fits combined."""
