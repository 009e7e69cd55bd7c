from .verdict import VerdictError as VerdictError
