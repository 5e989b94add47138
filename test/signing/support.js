import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { decodeKey } from '../../dist/tuf/keys.js';
import { TOOLS } from '../support/managers.js';
import { isolatedEnv, needs, tempDir, tufguard, which } from '../support/process.js';

export const openssl = (...args) => execFileSync('openssl', args, { encoding: 'utf8', stdio: 'pipe' });

/** Runs `tufguard key …` on a repository, and adds the parsed `--json` output as `json`. */
export async function key(repo, args, env = { TUFGUARD_PASSPHRASE: 'correct horse' }) {
  const result = await tufguard(['key', ...args, '--repo', repo, '--json'], { env: isolatedEnv(repo, env) });
  return { ...result, json: JSON.parse(result.stdout) };
}

export async function assertSigns(signer) {
  const message = Buffer.from('{"_type":"targets"}');
  const signature = await signer.sign(message);
  assert.ok(decodeKey(signer.key).verify(message, signature));
  assert.ok(!decodeKey(signer.key).verify(Buffer.from('other'), signature));
}

export const SOFTHSM = '/usr/lib/softhsm/libsofthsm2.so';
const HEADERS = join(dirname(process.execPath), '../include/node');
export const needsToken = {
  ...needs('softhsm2', existsSync(SOFTHSM)),
  ...needs('opensc', which('pkcs11-tool')),
  ...needs('g++', which('g++') && existsSync(HEADERS)),
};

/** A folder for NODE_PATH with pkcs11js in it. Test tools install without scripts, so its addon is compiled here. */
function peers() {
  const folder = join(TOOLS, '.cache/peers');
  const addon = join(folder, 'pkcs11js/build/Release/pkcs11.node');
  if (existsSync(addon)) return folder;
  const cwd = join(folder, 'pkcs11js');
  cpSync(join(TOOLS, 'pkcs11js'), cwd, { recursive: true });
  mkdirSync(dirname(addon), { recursive: true });
  const flags = ['-shared', '-fPIC', '-w', '-std=c++17', '-Iincludes', `-I${HEADERS}`, '-o', `${addon}.${process.pid}`];
  execFileSync('g++', [...flags, 'src/dl.cpp', 'src/common.cpp', 'src/main.cpp'], { cwd });
  renameSync(`${addon}.${process.pid}`, addon);
  return folder;
}

/** A new SoftHSM token, with the variables that make it and pkcs11js reachable. */
export function softToken() {
  const dir = tempDir('softhsm');
  const env = { SOFTHSM2_CONF: join(dir, 'conf'), NODE_PATH: peers(), TUFGUARD_PIN: '123456' };
  mkdirSync(join(dir, 'tokens'));
  writeFileSync(env.SOFTHSM2_CONF, `directories.tokendir = ${join(dir, 'tokens')}\n`);
  const tool = (name, ...args) => execFileSync(name, args, { env: isolatedEnv(dir, env), stdio: 'pipe' }).toString();
  tool('softhsm2-util', '--init-token', '--free', '--label', 'my token', '--pin', '123456', '--so-pin', '654321');
  return {
    env,
    uri: (name) => `pkcs11:token=my%20token;${name}?module-path=${SOFTHSM}`,
    tool: (...args) => tool('pkcs11-tool', '--module', SOFTHSM, '--login', '--pin', '123456', ...args),
  };
}

const SPECS = {
  'EC-256': ['ec', '-pkeyopt', 'ec_paramgen_curve:P-256'],
  'EC-384': ['ec', '-pkeyopt', 'ec_paramgen_curve:P-384'],
  'EC-521': ['ec', '-pkeyopt', 'ec_paramgen_curve:P-521'],
  'RSA-2048': ['rsa:2048'],
  'RSA-3072': ['rsa:3072'],
};

/** A key and its self-signed certificate, as `<dir>/<name>.key` and `.crt`. */
export function certifiedKey(dir, name, spec = 'EC-256') {
  const files = ['-keyout', join(dir, `${name}.key`), '-out', join(dir, `${name}.crt`)];
  openssl('req', '-x509', '-nodes', '-subj', `/CN=${name}`, '-newkey', ...SPECS[spec], ...files);
}

/** Installs notation-plugin.cjs as the plugin "vault" of the user whose home this is, and returns its folder. */
export function installPlugin(home) {
  const config = process.platform === 'darwin' ? 'Library/Application Support' : '.config';
  const dir = join(home, config, 'notation/plugins/vault');
  cpSync(new URL('notation-plugin.cjs', import.meta.url), join(dir, 'notation-vault'));
  return dir;
}
