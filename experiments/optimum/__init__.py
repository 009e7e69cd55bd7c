"""Sessions and limits go in, and the perfect-foresight optimum comes out."""
