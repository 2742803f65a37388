"""From a cloud to matches: scale, downsampling, normals, FPFH."""
