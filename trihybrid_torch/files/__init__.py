"""Named arrays in NumPy, Torch and MATLAB files, on which patterns and channels both build."""
