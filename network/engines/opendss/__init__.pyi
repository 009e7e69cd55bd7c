from . import feeder as feeder
