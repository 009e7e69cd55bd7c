"""The aggregator's bookkeeping. Messages and meter readings go in; requests, views and set-points come out."""
