/** In the hooks that projects commit, the build puts load-in-hook.ts in this file's place. */
export function loadSigstore(): Promise<typeof import('./sigstore.js')> {
  return import('./sigstore.js');
}
