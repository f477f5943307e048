"""Initial fields from users' files: NetCDF, NumPy, MATLAB, text matrices and greyscale images."""

from nchlib.model.fieldfiles.reading import SUFFIXES, read_field

__all__ = ["SUFFIXES", "read_field"]
