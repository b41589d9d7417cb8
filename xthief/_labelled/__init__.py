"""Labels, alignment and chunks: the public calls as functions of xarray objects."""
