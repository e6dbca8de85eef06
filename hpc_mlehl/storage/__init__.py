"""The run folder. The only importer of h5py."""
