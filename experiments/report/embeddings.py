"""Embeddings [points, features] made fit to look at."""

import numpy as np


def flatten(embeddings: np.ndarray) -> np.ndarray:
    """[points, 2] by t-SNE."""
    from sklearn.manifold import TSNE

    perplexity = min(30.0, (len(embeddings) - 1) / 3)
    tsne = TSNE(perplexity=perplexity, max_iter=400, init="random", random_state=0)
    return tsne.fit_transform(embeddings)


def neighbour_agreement(embeddings: np.ndarray, labels: np.ndarray) -> float:
    """The share of points whose nearest neighbour has their label."""
    distances = np.linalg.norm(embeddings[:, None] - embeddings, axis=-1)
    np.fill_diagonal(distances, np.inf)
    return float(np.mean(labels[distances.argmin(1)] == labels))
