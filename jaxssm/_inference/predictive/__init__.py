"""What estimates or draws of the parameters imply for the states and for new data."""
