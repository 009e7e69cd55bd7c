"""Many runs at once: sweeps and the search for hosting capacity, on local cores or a Dask cluster."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
