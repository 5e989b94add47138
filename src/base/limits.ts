const MiB = 1024 * 1024;

/** Bounds on what a repository can make a client do. docs/limits.md explains each. */
export const LIMITS = {
  rootBytes: MiB / 2,
  timestampBytes: 64 * 1024,
  /** Snapshot and targets roles. */
  metadataBytes: 64 * MiB,
  indexBytes: 256 * MiB,
  archiveBytes: 4096 * MiB,
  attestationBytes: 64 * MiB,
  nesting: 64,
  /** In one metadata file. Each costs memory when parsed, however few bytes it takes. */
  jsonValues: 3_000_000,
  signatures: 256,
  rootRotations: 1024,
  rolesPerLookup: 32,
  /** In one answer of a server that sends many roles at once. */
  rolesPerBatch: 256,
  batchBytes: 16 * MiB,
  redirects: 10,
  /** A response must deliver `stallBytes` in every `stallMs`. */
  stallMs: 30_000,
  stallBytes: 4096,
  retryAfterMs: 60_000,
  prefetchedIndexes: 5000,
} as const;
