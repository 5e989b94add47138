import { readdirSync, readFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import tls from 'node:tls';

const SYSTEM_BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
];

/** Like OpenSSL, passes over what it cannot read: these paths are set for the whole machine, not for us. */
function orNothing(read: () => string[]): string[] {
  try {
    return read();
  } catch {
    return [];
  }
}

export const certificatesIn = (file: string | undefined): string[] =>
  orNothing(
    () => readFileSync(file ?? '', 'latin1').match(/-{5}BEGIN CERTIFICATE-{5}[^-]+-{5}END CERTIFICATE-{5}/g) ?? [],
  );

function systemCertificates(): string[] {
  // From Node 22.15, the stores of Windows and macOS.
  const { getCACertificates } = tls as { getCACertificates?: (store: string) => string[] };
  if (getCACertificates && ['win32', 'darwin'].includes(process.platform)) return getCACertificates('system');
  return SYSTEM_BUNDLES.map(certificatesIn).find((found) => found.length > 0) ?? [];
}

let authorities: string[] | undefined;

/** What is trusted where no setting says otherwise: Node's authorities, and those that pnpm 12, Bun and Deno add. */
export function defaultAuthorities(): string[] {
  if (authorities) return authorities;
  const { NODE_EXTRA_CA_CERTS, SSL_CERT_FILE, SSL_CERT_DIR = '' } = process.env;
  const inFolders = SSL_CERT_DIR.split(delimiter).flatMap((dir) =>
    orNothing(() => readdirSync(dir).map((name) => join(dir, name))),
  );
  const all = [
    ...tls.rootCertificates,
    ...systemCertificates(),
    ...[NODE_EXTRA_CA_CERTS, SSL_CERT_FILE, ...inFolders].flatMap(certificatesIn),
  ];
  // Most are in every store, and each costs a parse.
  return (authorities = [...new Map(all.map((pem) => [pem.replace(/\s/g, ''), pem])).values()]);
}
