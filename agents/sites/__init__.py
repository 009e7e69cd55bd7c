"""Sites: what stands behind one meter, its plugs and its limit during a run, and its bill."""
