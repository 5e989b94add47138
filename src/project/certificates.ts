/** X.509 chains that certify a signing key for a host. Node checks signatures and names, and has no path validation. */
import { X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';

const CODE_SIGNING = '1.3.6.1.5.5.7.3.3';
const ANY_USE = '2.5.29.37.0';
const LONGEST_CHAIN = 8;
/** Object identifiers, as the hex of their encoding. */
const [KEY_USAGE, BASIC_CONSTRAINTS, NAME_CONSTRAINTS] = ['551d0f', '551d13', '551d1e'];
/** With alternative names, policies and extended key usage. */
const UNDERSTOOD = [KEY_USAGE, BASIC_CONSTRAINTS, NAME_CONSTRAINTS, '551d11', '551d20', '551d25'];
/** RSA and ECDSA with SHA-2, RSA-PSS, Ed25519 and Ed448. */
const SOUND_SIGNATURES = /^(2a864886f70d01010[a-d]|2a8648ce3d04030[2-4]|2b657[01])$/;

interface Element {
  readonly tag: number;
  readonly body: Buffer;
}

/** The DER elements that lie one after another. Throws if they do not fit. */
function elements(bytes: Buffer | undefined): Element[] {
  const found: Element[] = [];
  for (let at = 0; bytes && at < bytes.length;) {
    const [tag, first] = [bytes.readUInt8(at), bytes.readUInt8(at + 1)];
    const digits = first < 0x80 ? 0 : first & 0x7f;
    const start = at + 2 + digits;
    at = start + (first < 0x80 ? first : bytes.readUIntBE(at + 2, digits));
    if (at > bytes.length) throw new RangeError('cut short');
    found.push({ tag, body: bytes.subarray(start, at) });
  }
  return found;
}

const inside = (element: Element | undefined): Element[] => elements(element?.body);
const tagged = (all: readonly Element[], tag: number): Element | undefined => all.find((item) => item.tag === tag);

/** What Node does not show of a certificate. */
function detailsOf({ raw }: X509Certificate): {
  algorithm: string;
  extensions: Map<string, { critical: boolean; value: Element | undefined }>;
} {
  const [signed, algorithm] = inside(elements(raw)[0]);
  const extensions = inside(inside(tagged(inside(signed), 0xa3))[0]).map((extension) => {
    const parts = inside(extension);
    const critical = Boolean(tagged(parts, 0x01)?.body[0]);
    return [parts[0]?.body.toString('hex') ?? '', { critical, value: inside(parts.at(-1))[0] }] as const;
  });
  return { algorithm: inside(algorithm)[0]?.body.toString('hex') ?? '', extensions: new Map(extensions) };
}

/** Every certificate in PEM text, in order. Throws for one that is damaged. */
export function certificatesIn(pem: string): X509Certificate[] {
  const blocks = pem.match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g) ?? [];
  return blocks.map((block) => new X509Certificate(block));
}

export const nameOf = ({ subject = '' }: X509Certificate): string => `"${subject.replaceAll('\n', ', ')}"`;

function ownProblem(certificate: X509Certificate, now: Date): string | undefined {
  const { validFrom, validTo } = certificate;
  if (!(Date.parse(validFrom) <= now.getTime())) return `is not valid before ${validFrom}`;
  if (!(now.getTime() <= Date.parse(validTo))) return `expired on ${validTo}`;
  const { extensions } = detailsOf(certificate);
  const isUnknown = [...extensions].some(([id, { critical }]) => critical && !UNDERSTOOD.includes(id));
  return isUnknown ? 'has a critical extension that tufguard does not know' : undefined;
}

/** Why this cannot be the certificate of a signing key, whoever issued it. */
export function leafProblem(leaf: X509Certificate, now: Date): string | undefined {
  // The host's TLS certificate has the same name and perhaps the same CA, and whoever breaks into the host has its key.
  if (!leaf.keyUsage?.includes(CODE_SIGNING)) return 'lacks the extended key usage codeSigning';
  const usage = detailsOf(leaf).extensions.get(KEY_USAGE)?.value;
  if (usage && !((usage.body[1] ?? 0) & 0x80)) return 'lacks the key usage digitalSignature';
  return ownProblem(leaf, now);
}

function allowsHost(constraints: Element, host: string): boolean {
  // An address is not held against ranges, so it fails under any constraint.
  if (isIP(host)) return false;
  const [permitted = [], excluded = []] = [0xa0, 0xa1].map((tag) =>
    inside(tagged(inside(constraints), tag)).flatMap((subtree) => tagged(inside(subtree), 0x82)?.body.toString() ?? []),
  );
  const covers = (name: string): boolean =>
    name === '' ||
    (`.${host}`.endsWith((name.startsWith('.') ? name : `.${name}`).toLowerCase()) && name.slice(1) !== host);
  return (permitted.length === 0 || permitted.some(covers)) && !excluded.some(covers);
}

/** `below` is the number of authorities between it and the leaf. */
function issuerProblem(issuer: X509Certificate, below: number, host: string, now: Date): string | undefined {
  if (!issuer.ca) return 'is not a certificate authority';
  if (issuer.keyUsage?.every((use) => use !== CODE_SIGNING && use !== ANY_USE)) return 'may not certify code signing';
  const { extensions } = detailsOf(issuer);
  const most = tagged(inside(extensions.get(BASIC_CONSTRAINTS)?.value), 0x02)?.body;
  if (most?.length === 1 && below > most.readInt8()) return 'may not have so many authorities below it';
  const constraints = extensions.get(NAME_CONSTRAINTS)?.value;
  if (constraints && !allowsHost(constraints, host)) return `may not certify ${host}`;
  return ownProblem(issuer, now);
}

/** Why a chain, leaf first, does not lead from a key for this host to one of the authorities. Undefined if it does. */
export function chainProblem(
  chain: readonly X509Certificate[],
  authorities: readonly X509Certificate[],
  host: string,
  now: Date,
): string | undefined {
  const about = (certificate: X509Certificate, problem: string | undefined): string | undefined =>
    problem && `${nameOf(certificate)} ${problem}`;
  const from = (position: number): string | undefined => {
    const certificate = chain[position] as X509Certificate;
    if (!SOUND_SIGNATURES.test(detailsOf(certificate).algorithm)) return about(certificate, 'has a weak signature');
    const issued = (issuer: X509Certificate): boolean =>
      certificate.checkIssued(issuer) && certificate.verify(issuer.publicKey);
    const problemOf = (issuer: X509Certificate): string | undefined =>
      about(issuer, issuerProblem(issuer, position, host, now));
    // A bundle may hold an authority's old certificate beside its new one.
    const problems = authorities.filter(issued).map(problemOf);
    if (problems.length > 0) return problems.includes(undefined) ? undefined : problems[0];
    const next = position + 1 < LONGEST_CHAIN ? chain[position + 1] : undefined;
    if (!next || !issued(next)) return about(certificate, 'was not issued by that CA');
    return problemOf(next) ?? from(position + 1);
  };
  const [leaf] = chain;
  if (!leaf) return 'it has no certificate';
  const isNamed = isIP(host) ? leaf.checkIP(host) : leaf.checkHost(host, { partialWildcards: false });
  return about(leaf, leafProblem(leaf, now) ?? (isNamed ? undefined : `is not for ${host}`)) ?? from(0);
}
