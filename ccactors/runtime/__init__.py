"""The keeper, the component tasks and the workers: the only layer that uses trio."""
