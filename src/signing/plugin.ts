// Notation's plugin contract 1.0, capability SIGNATURE_GENERATOR.RAW: a program takes a command as its argument and
// JSON on standard input, and answers in JSON.
import { execFile } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import { lstatSync } from 'node:fs';
import { homedir } from 'node:os';
import { isAbsolute, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Dict, dict, optionalString, own } from '../base/data.js';
import { TufguardError } from '../base/errors.js';
import { type IdentifiedKey, tufKeyOf } from './public-key.js';
import type { RawSign } from './signer.js';

export interface PluginKey {
  /** The name of a plugin that Notation has installed, or the absolute path of its program. */
  readonly plugin: string;
  readonly id: string;
  readonly config: Dict<string>;
}

const CONTRACT = '1.0';
const TIMEOUT_MS = 60_000;
const OUTPUT_BYTES = 1024 * 1024;
const ATTEMPTS = 3;
/** The contract fixes the hash by the kind of key. EC-521 is left out because clients do not verify it. */
const HASH_BITS: Dict<number> = { 'RSA-2048': 256, 'RSA-3072': 384, 'RSA-4096': 512, 'EC-256': 256, 'EC-384': 384 };

function failure(key: PluginKey, what: string, cause?: unknown): TufguardError {
  const hint = "Check the plugin's installation, its credentials and the key's id.";
  return new TufguardError('PLUGIN_FAILED', `The plugin ${key.plugin} ${what}`, { hint, cause });
}

function programOf(key: PluginKey): string {
  const { platform, env } = process;
  const homes: Dict<string | undefined> = {
    win32: env.APPDATA,
    darwin: join(homedir(), 'Library/Application Support'),
  };
  const home = homes[platform] ?? (env.XDG_CONFIG_HOME || join(homedir(), '.config'));
  const installed = join(home, 'notation/plugins', key.plugin, `notation-${key.plugin}`);
  const program = isAbsolute(key.plugin) ? key.plugin : `${installed}${platform === 'win32' ? '.exe' : ''}`;
  if (lstatSync(program, { throwIfNoEntry: false })?.isFile()) return program;
  throw failure(key, `is not installed: ${program} must be a regular file, and no link.`);
}

function parsed(text: string): Dict | undefined {
  try {
    return dict(JSON.parse(text));
  } catch {
    return undefined;
  }
}

async function call(key: PluginKey, command: string, fields: Dict = {}, attempt = 1): Promise<Dict> {
  // Our passphrases, PINs and database login are none of a plugin's business.
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('TUFGUARD_')));
  const options = { env, timeout: TIMEOUT_MS, maxBuffer: OUTPUT_BYTES, killSignal: 'SIGKILL' } as const;
  const program = programOf(key);
  const [error, stdout, stderr] = await new Promise<[Error | null, string, string]>((resolve) => {
    execFile(program, [command], options, (...result) => resolve(result))
      .stdin?.on('error', () => undefined)
      .end(JSON.stringify({ contractVersion: CONTRACT, pluginConfig: key.config, ...fields }));
  });
  if (error) {
    const { errorCode, errorMessage } = parsed(stderr) ?? {};
    if ((errorCode === 'THROTTLED' || errorCode === 'TIMEOUT') && attempt < ATTEMPTS) {
      return sleep(200 * attempt).then(() => call(key, command, fields, attempt + 1));
    }
    const told = [errorCode, errorMessage].flatMap((part) => optionalString(part) ?? []).join(': ');
    throw failure(key, `failed at ${command}: ${(told || stderr.trim() || error.message).slice(0, 500)}`, error);
  }
  const answer = parsed(stdout);
  if (!answer) throw failure(key, `did not answer ${command} in JSON.`);
  if (answer.keyId !== fields.keyId) throw failure(key, `answered ${command} for another key.`);
  return answer;
}

async function describe(key: PluginKey): Promise<{ bits: number; sign: (message: Uint8Array) => Promise<Dict> }> {
  const { capabilities, supportedContractVersions } = await call(key, 'get-plugin-metadata');
  if (![supportedContractVersions].flat().includes(CONTRACT)) throw failure(key, `lacks contract ${CONTRACT}.`);
  if (![capabilities].flat().includes('SIGNATURE_GENERATOR.RAW')) {
    throw failure(key, 'makes no raw signatures (SIGNATURE_GENERATOR.RAW), which TUF needs.');
  }
  const keySpec = String((await call(key, 'describe-key', { keyId: key.id })).keySpec);
  const bits = own(HASH_BITS, keySpec);
  if (!bits) {
    const hint = `Use one of ${Object.keys(HASH_BITS).join(', ')}.`;
    throw new TufguardError('KEY_UNSUPPORTED', `The key ${key.id} is of the kind ${keySpec}.`, { hint });
  }
  const request = { keyId: key.id, keySpec, hashAlgorithm: `SHA-${bits}` };
  const sign = (message: Uint8Array): Promise<Dict> =>
    call(key, 'generate-signature', { ...request, payload: Buffer.from(message).toString('base64') });
  return { bits, sign };
}

/** The contract shows a public key only in the certificate that comes with a signature, so this signs once. */
export async function pluginPublicKey(key: PluginKey, probe: Uint8Array): Promise<IdentifiedKey> {
  const { bits, sign } = await describe(key);
  const [leaf] = [(await sign(probe)).certificateChain].flat();
  let certificate: X509Certificate;
  try {
    certificate = new X509Certificate(Buffer.from(String(leaf), 'base64'));
  } catch (cause) {
    throw failure(key, 'returned no certificate with its signature.', cause);
  }
  return tufKeyOf(certificate.publicKey, `The key ${key.id}`, `sha${bits}`);
}

export async function openPlugin(key: PluginKey): Promise<RawSign> {
  const { sign } = await describe(key);
  return async (message) => Buffer.from(optionalString((await sign(message)).signature) ?? '', 'base64');
}
