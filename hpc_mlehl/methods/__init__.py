"""One folder for each way to fit: its layout, its jobs, its fit and its costs."""
