from . import copies as copies
