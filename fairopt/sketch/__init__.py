"""Random embeddings and importance sampling: the paper's tools for reducing dimension."""
