"""Local alignment from a pose that is nearly right: ICP on the voxels, and then a fit to smooth patches."""
