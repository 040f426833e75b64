"""Released paths, which programs and pickles name. The code is in `backends`."""
