"""One module for each family of formats. Each opens its input as a `Table`."""
