"""What every writer needs: a map's values band by band or run by run, and the threads that write them."""
