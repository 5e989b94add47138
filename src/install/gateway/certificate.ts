/**
 * A throwaway authority and server certificate for the proxy. Node cannot write X.509, and the libraries that can
 * would add a third to every committed hook for these two fixed shapes. Nothing here parses anything.
 */
import { generateKeyPairSync, type KeyObject, randomBytes, sign, X509Certificate } from 'node:crypto';
import { isIP, isIPv4, isIPv6 } from 'node:net';

const VALID_MS = 24 * 3600 * 1000;

function der(tag: number, ...parts: Uint8Array[]): Buffer {
  const body = Buffer.concat(parts);
  const { length } = body;
  const size = length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length & 255];
  return Buffer.concat([Buffer.from([tag, ...size]), body]);
}

const hex = (digits: string): Buffer => Buffer.from(digits, 'hex');
const sequence = (...parts: Uint8Array[]): Buffer => der(0x30, ...parts);
const oid = (digits: string): Buffer => der(0x06, hex(digits));
const TRUE = hex('0101ff');
const ECDSA_SHA256 = sequence(oid('2a8648ce3d040302'));
const commonName = (name: string): Buffer => sequence(der(0x31, sequence(oid('550403'), der(0x0c, Buffer.from(name)))));
const time = (ms: number): Buffer => der(0x17, Buffer.from(new Date(ms).toISOString().replace(/^..|[-:T]|\.\d+/g, '')));
const extension = (id: string, critical: boolean, value: Buffer): Buffer =>
  sequence(oid(id), ...(critical ? [TRUE] : []), der(0x04, value));

function addressBytes(host: string): Buffer | undefined {
  if (isIPv4(host)) return Buffer.from(host.split('.').map(Number));
  if (!isIPv6(host)) return undefined;
  const [head = '', tail = ''] = host.split('::').map((half) =>
    half
      .split(':')
      .map((group) => group.padStart(4, '0'))
      .join(''),
  );
  return hex(head + tail.padStart(32 - head.length, '0'));
}

function generalName(host: string): Buffer {
  const address = addressBytes(host);
  return address ? der(0x87, address) : der(0x82, Buffer.from(host));
}

/** Certificates for exactly these hosts. The authority's key never leaves this function. */
export function issueCertificates(hostnames: readonly string[]): { ca: string; cert: string; key: string } {
  const hosts = hostnames.map((host) => host.replace(/^\[|\]$/g, ''));
  const authority = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const server = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const issuer = commonName(`tufguard gateway ${randomBytes(8).toString('hex')}`);
  const issue = (subject: Buffer, key: KeyObject, extensions: Buffer[]): string => {
    const body = sequence(
      der(0xa0, hex('020102')),
      der(0x02, hex('01'), randomBytes(15)),
      ECDSA_SHA256,
      issuer,
      sequence(time(Date.now() - 3600 * 1000), time(Date.now() + VALID_MS)),
      subject,
      key.export({ type: 'spki', format: 'der' }),
      der(0xa3, sequence(...extensions)),
    );
    const signature = der(0x03, hex('00'), sign('sha256', body, authority.privateKey));
    return new X509Certificate(sequence(body, ECDSA_SHA256, signature)).toString();
  };
  // Only host names are constrained, since Bun's TLS refuses a constraint on addresses.
  const permitted = [...hosts, 'tufguard.invalid']
    .filter((host) => !isIP(host))
    .map((host) => sequence(generalName(host)));
  const ca = issue(issuer, authority.publicKey, [
    extension('551d13', true, sequence(TRUE, hex('020100'))), // an authority, with none below it
    extension('551d0f', true, hex('03020204')), // signs certificates only
    extension('551d1e', true, sequence(der(0xa0, ...permitted))),
  ]);
  const cert = issue(commonName('tufguard gateway'), server.publicKey, [
    extension('551d11', false, sequence(...hosts.map((host) => generalName(host)))),
    extension('551d25', false, sequence(oid('2b06010505070301'))), // a TLS server
  ]);
  return { ca, cert, key: server.privateKey.export({ type: 'pkcs8', format: 'pem' }).toString() };
}
