"""The compiler plumbing under the kernels: vectors, references, caching and threads."""
