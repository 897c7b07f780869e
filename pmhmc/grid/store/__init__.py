"""What a grid keeps on disk."""
