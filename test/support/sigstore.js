// A stand-in for Sigstore's certificate authority and logs, which makes bundles that its real verifier accepts.
import { createHash, generateKeyPairSync, sign } from 'node:crypto';

function der(tag, ...parts) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const { length } = body;
  return Buffer.concat([
    Buffer.from([
      tag,
      ...(length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length & 255]),
    ]),
    body,
  ]);
}
const hex = (digits) => Buffer.from(digits, 'hex');
const sequence = (...parts) => der(0x30, ...parts);
const extension = (id, value) => sequence(der(0x06, hex(id)), der(0x04, value));
const named = (name) => sequence(der(0x31, sequence(der(0x06, hex('550403')), der(0x0c, name))));
const number = (value, bytes) => hex(value.toString(16).padStart(bytes * 2, '0'));
const sized = (bytes, width) => Buffer.concat([number(bytes.length, width), bytes]);
const sha256 = (bytes) => createHash('sha256').update(bytes).digest();
const base64 = (bytes) => Buffer.from(bytes).toString('base64');
const ECDSA_SHA256 = sequence(der(0x06, hex('2a8648ce3d040302')));
const SIGNED_AT = Date.parse('2024-06-01T00:00:00Z');
const GITHUB = 'https://token.actions.githubusercontent.com';

function newKey() {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const spki = publicKey.export({ type: 'spki', format: 'der' });
  return { spki, id: sha256(spki), sign: (bytes) => sign('sha256', Buffer.from(bytes), privateKey) };
}

export class Sigstore {
  #authority = newKey();
  #log = newKey();

  #body(subject, key, extensions) {
    const validity = sequence(der(0x17, '240101000000Z'), der(0x17, '250101000000Z'));
    const head = [der(0xa0, hex('020102')), hex('020101'), ECDSA_SHA256, named('authority'), validity];
    return sequence(...head, named(subject), key.spki, der(0xa3, sequence(...extensions)));
  }

  #certificate(body) {
    return { rawBytes: base64(sequence(body, ECDSA_SHA256, der(0x03, hex('00'), this.#authority.sign(body)))) };
  }

  trustedRoot() {
    const validFor = { start: '2024-01-01T00:00:00Z' };
    const publicKey = { rawBytes: base64(this.#log.spki), keyDetails: 'PKIX_ECDSA_P256_SHA_256', validFor };
    const logs = [
      { baseUrl: 'https://log.invalid', hashAlgorithm: 'SHA2_256', publicKey, logId: { keyId: base64(this.#log.id) } },
    ];
    const own = this.#certificate(
      this.#body('authority', this.#authority, [extension('551d13', sequence(hex('0101ff')))]),
    );
    return JSON.stringify({
      certificateAuthorities: [{ certChain: { certificates: [own] }, validFor }],
      tlogs: logs,
      ctlogs: logs,
    });
  }

  /** A builder's certificate, with the proof that it was logged. */
  #issue(key, { repository, issuer }) {
    const workflow = `${repository}/.github/workflows/release.yml@refs/heads/main`;
    const fulcio = Object.entries({ '08': issuer, '0c': repository, '0d': 'c0ffee'.padEnd(40, '0'), 12: workflow });
    const extensions = [
      extension('551d11', sequence(der(0x86, workflow))),
      ...fulcio.map(([id, text]) => extension(`2b0601040183bf3001${id}`, der(0x0c, text))),
    ];
    const time = number(SIGNED_AT, 8);
    const entry = [
      hex('0000'),
      time,
      hex('0001'),
      this.#authority.id,
      sized(this.#body('builder', key, extensions), 3),
      hex('0000'),
    ];
    const proof = Buffer.concat([
      hex('00'),
      this.#log.id,
      time,
      hex('00000403'),
      sized(this.#log.sign(Buffer.concat(entry)), 2),
    ]);
    const logged = extension('2b06010401d679020402', der(0x04, sized(sized(proof, 2), 2)));
    return this.#certificate(this.#body('builder', key, [...extensions, logged]));
  }

  /** What a registry serves as the attestations of `id`, such as `@acme/leaf@1.0.0`. */
  attest(id, bytes, { repository, issuer = GITHUB, predicateType = 'https://slsa.dev/provenance/v1' }) {
    const key = newKey();
    const subject = [
      {
        name: `pkg:npm/${id.replace(/^@/, '%40')}`,
        digest: { sha512: createHash('sha512').update(bytes).digest('hex') },
      },
    ];
    const payload = JSON.stringify({ _type: 'https://in-toto.io/Statement/v1', subject, predicateType, predicate: {} });
    const payloadType = 'application/vnd.in-toto+json';
    const sig = base64(key.sign(`DSSEv1 ${payloadType.length} ${payloadType} ${payload.length} ${payload}`));
    const spec = { payloadHash: { value: sha256(payload).toString('hex') }, signatures: [{ signature: sig }] };
    const body = base64(JSON.stringify({ apiVersion: '0.0.1', kind: 'dsse', spec }));
    const promised = { body, integratedTime: SIGNED_AT / 1000, logID: this.#log.id.toString('hex'), logIndex: 1 };
    const entry = {
      logIndex: '1',
      logId: { keyId: base64(this.#log.id) },
      kindVersion: { kind: 'dsse', version: '0.0.1' },
      integratedTime: String(promised.integratedTime),
      inclusionPromise: { signedEntryTimestamp: base64(this.#log.sign(JSON.stringify(promised))) },
      canonicalizedBody: body,
    };
    const bundle = {
      mediaType: 'application/vnd.dev.sigstore.bundle+json;version=0.1',
      verificationMaterial: {
        x509CertificateChain: { certificates: [this.#issue(key, { repository, issuer })] },
        tlogEntries: [entry],
      },
      dsseEnvelope: { payload: base64(payload), payloadType, signatures: [{ sig }] },
    };
    return { attestations: [{ predicateType: 'https://slsa.dev/provenance/v1', bundle }] };
  }
}
