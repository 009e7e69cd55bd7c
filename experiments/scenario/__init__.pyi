from . import template as template
