"""A result as one netCDF file, in every version of that format."""
