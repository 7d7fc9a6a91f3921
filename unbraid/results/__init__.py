"""What the steps of the front door return, and how each prints."""
