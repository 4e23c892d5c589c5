//! Pages on a Redis or Valkey server, or a cluster.
