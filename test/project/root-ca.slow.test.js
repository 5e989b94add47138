import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { certificatesIn, chainProblem } from '../../dist/project/certificates.js';
import { CERTIFICATES, checkCertified } from '../../dist/project/certified-root.js';
import { readRoot } from '../../dist/project/pins.js';
import { Publisher } from '../../dist/publisher/index.js';
import { Keyring } from '../../dist/signing/keyring.js';
import { formatPublicKey } from '../../dist/signing/public-key.js';
import { canonicalJson } from '../../dist/tuf/canonical.js';
import { sha256 } from '../publisher/support.js';
import { cli, pack, passphrase, publish, quickKey, repository, request, serve } from '../server/support.js';
import { NEW_NODE } from '../support/managers.js';
import { isolatedEnv, needs, run, succeeded, tempDir, TOP, tufguard, which, writeFiles } from '../support/process.js';

const HOST = 'npm.example.com';
const CA = 'basicConstraints=critical,CA:TRUE';
const leafFor = (name) => `subjectAltName=${name}\nextendedKeyUsage=codeSigning`;
const LEAF = leafFor(`DNS:${HOST}`);

/** A certificate from OpenSSL, for a new key or for `publicKey`. Its `chain` leaves out the topmost authority. */
function issue(issuer, extensions, { name = 'key', publicKey, more = [] } = {}) {
  const pair = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const key = pair.privateKey.export({ type: 'pkcs8', format: 'pem' });
  const pub = publicKey ?? pair.publicKey.export({ type: 'spki', format: 'pem' });
  const cwd = writeFiles(tempDir('x509'), { key, pub, extensions, ...(issuer && { ca: issuer.pem + issuer.key }) });
  const signer = issuer ? ['-CA', 'ca', '-force_pubkey', 'pub'] : ['-key', 'key'];
  const args = ['x509', '-new', '-subj', `/CN=${name}`, '-days', '30', '-extfile', 'extensions', ...signer, ...more];
  const pem = execFileSync('openssl', args, { cwd, stdio: 'pipe' }).toString();
  const chain = issuer ? pem + issuer.chain : '';
  return { pem, key, chain, file: join(writeFiles(cwd, { 'chain.pem': chain || pem }), 'chain.pem') };
}

describe('trust that starts from a CA', needs('openssl', which('openssl')), () => {
  let ca;
  before(() => void (ca = issue(undefined, CA, { name: 'Acme' })));

  test('a chain must lead from a code-signing key for the host to the CA', () => {
    const below = (extensions, issuer = ca) => issue(issuer, extensions, { name: `below ${issuer.chain.length}` });
    const constrained = (rule) => issue(below(`${CA}\nnameConstraints=critical,${rule}`), LEAF);
    const last = below(`${CA},pathlen:0`);
    const honest = issue(last, LEAF);
    const inDays = (days) => new Date(Date.now() + days * 86_400_000);
    for (const [leaf, problem, now = new Date()] of [
      [honest, undefined],
      [issue(ca, 'extendedKeyUsage=codeSigning', { name: HOST }), undefined],
      [constrained('permitted;DNS:example.com'), undefined],
      [honest, /expired/, inDays(31)],
      [honest, /not valid before/, inDays(-1)],
      [{ chain: honest.pem }, /not issued by that CA/],
      [
        issue(
          issue(undefined, `${CA}\nsubjectKeyIdentifier=none`, { name: 'Acme' }),
          `${LEAF}\nauthorityKeyIdentifier=none`,
        ),
        /not issued by that CA/,
      ],
      [issue(ca, leafFor('DNS:other.example.com'), { name: HOST }), /is not for npm/],
      [issue(ca, `subjectAltName=DNS:${HOST}\nextendedKeyUsage=serverAuth`), /codeSigning/],
      [issue(ca, `${LEAF}\nkeyUsage=keyAgreement`), /digitalSignature/],
      [issue(ca, `${LEAF}\n1.2.3.4=critical,ASN1:NULL`), /critical extension/],
      [issue(ca, LEAF, { more: ['-sha1'] }), /weak signature/],
      [issue(below('basicConstraints=CA:FALSE'), LEAF), /not a certificate authority/],
      [issue(below(`${CA}\nextendedKeyUsage=serverAuth`), LEAF), /may not certify code signing/],
      [issue(below(CA, last), LEAF), /so many authorities/],
      [constrained('permitted;DNS:ample.com'), /may not certify npm/],
      [constrained('excluded;DNS:.example.com'), /may not certify npm/],
    ]) {
      const found = chainProblem(certificatesIn(leaf.chain), certificatesIn(ca.pem), HOST, now);
      if (problem) assert.match(found ?? 'accepted', problem);
      else assert.equal(found, undefined);
    }
  });

  test('protect pins the newest root once a threshold of its keys is certified', async (t) => {
    const { dir, publisher, token, root: first } = await repository();
    const keys = [quickKey(dir, 'root'), quickKey(dir, 'root')];
    await publisher.rotate('root', { keys: keys.map(({ keyid }) => keyid), replace: true, threshold: 2 });
    const certificate = ({ key }) => issue(ca, leafFor('IP:127.0.0.1'), { publicKey: formatPublicKey(key) }).file;
    const certify = (file) => cli(['repo', 'certify', file, '--repo', dir]);
    assert.match((await certify(issue(ca, LEAF).file)).stderr, /not for a key of the root role/);
    succeeded(await certify(certificate(keys[0])));
    await publisher.publish();
    const server = await serve({ repo: dir });
    t.after(() => server.stop());
    const cwd = writeFiles(tempDir('app'), { 'package.json': {} });
    const protect = () =>
      tufguard(['protect', server.url, '--root-ca', ca.file, '--manager', 'npm'], { cwd, env: isolatedEnv(cwd) });

    assert.match((await protect()).stderr, /ROOT_NOT_CERTIFIED[^]*by 2 of the keys[^]*has 1[^]*no certificate/);
    assert.ok(!existsSync(join(cwd, '.pki')));
    succeeded(await certify(certificate(keys[1])));
    await publisher.publish();
    await (await Publisher.open(dir, { passphrase })).renew(['root']);
    succeeded(await protect());
    assert.equal(JSON.parse(readFileSync(join(cwd, 'package.json'))).tufguard.repositories[server.url].root.version, 4);

    const bytes = (await request(`${server.url}-/tuf/4.root.json`)).bytes;
    const root = readRoot(bytes, 'root');
    const check = (file, url = server.url) => checkCertified(file, certificatesIn(ca.pem), url);
    assert.throws(() => check(root, `https://${HOST}/`), { code: 'ROOT_NOT_CERTIFIED' });

    await t.test('tuf-js reads such a root, and downloads an archive by its hashed name', async () => {
      await publish(server.url, await token(), 'a');
      const args = [
        join(TOP, 'test/publisher/tuf-js-client.js'),
        server.url,
        writeFiles(tempDir(), { 'root.json': first }),
      ];
      const { stdout } = succeeded(
        await run(NEW_NODE, [...args, 'a/-/a-1.0.0.tgz'], { env: { HASHED_ARCHIVES: '1' } }),
      );
      assert.deepEqual(JSON.parse(stdout), { found: { 'a/-/a-1.0.0.tgz': sha256(pack('a')) }, root: 4 });
    });

    await t.test("a stranger's root does not pass with copies of the certificates", async () => {
      const stranger = await repository();
      const chains = root.envelope.signed[CERTIFICATES];
      const { signed } = JSON.parse(stranger.root);
      const [keyid] = signed.roles.root.keyids;
      const forged = async (change) => {
        const next = { ...signed, ...change };
        const sig = await new Keyring(join(stranger.dir, 'keys'), passphrase).signer(keyid).sign(canonicalJson(next));
        return readRoot(Buffer.from(JSON.stringify({ signed: next, signatures: [{ keyid, sig }] })), 'forged');
      };
      for (const change of [
        { [CERTIFICATES]: { [keyid]: chains[keys[0].keyid] } },
        { [CERTIFICATES]: { [keyid]: '-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----' } },
        {
          [CERTIFICATES]: chains,
          keys: { ...signed.keys, ...root.envelope.signed.keys },
          roles: { ...signed.roles, root: { keyids: [keyid, ...Object.keys(chains)], threshold: 1 } },
        },
      ]) {
        const file = await forged(change);
        assert.throws(() => check(file), { code: 'ROOT_NOT_CERTIFIED' });
      }
    });
  });
});
