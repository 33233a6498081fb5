"""One rule table for each value of the protos' Stage."""
