"""What every layer uses: errors, kernels, arrays, storage, devices and settings."""
