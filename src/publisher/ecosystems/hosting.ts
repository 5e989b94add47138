import type { Ecosystem } from './contract.js';

/** How a file below public/ is hosted, by the server or in a bucket. */
export interface Hosting {
  readonly type: 'application/json' | 'application/octet-stream';
  /** Named by version or by hash, so the bytes at its path never change and are never revoked. */
  readonly versioned: boolean;
  /** Versioned, or an archive, which may go but never changes. */
  readonly immutable: boolean;
  /** `replaced` is signed and changes under its name. `unsigned` is an index for clients without tufguard. */
  readonly step: 'content' | 'replaced' | 'timestamp' | 'root' | 'unsigned';
}

export function hostingOf(ecosystem: Ecosystem, path: string): Hosting {
  const { metadataPath } = ecosystem;
  const metadata = path.startsWith(metadataPath) ? path.slice(metadataPath.length) : '';
  const versioned = /^(\d+\.[^/]+\.json|targets\/(.+\/)?[0-9a-f]{64}\.[^/]+)$/.test(metadata);
  const kind = ecosystem.kindOf(path);
  const immutable = versioned || kind === 'archive' || /^dists\/.+-[0-9a-f]{16}\.zip$/.test(path);
  const step = (): Hosting['step'] => {
    if (metadata === 'timestamp.json') return 'timestamp';
    if (/^\d+\.root\.json$/.test(metadata)) return 'root';
    if (immutable || metadata !== '') return 'content';
    return kind === 'index' && ecosystem.plainIndex ? 'unsigned' : 'replaced';
  };
  // Whatever is not JSON is a download, so that no target can run as a page on the host's origin.
  return {
    type: path.endsWith('.json') ? 'application/json' : 'application/octet-stream',
    versioned,
    immutable,
    step: step(),
  };
}
