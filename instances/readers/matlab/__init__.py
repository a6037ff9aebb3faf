"""The part of MATLAB that case files use: a small interpreter for .m files, and a reader for .mat files."""
