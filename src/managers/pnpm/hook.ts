/** The pnpm hook. It loads on every pnpm command, so it stays small and leaves the work to a gateway process. */
import { spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { join, resolve } from 'node:path';
import { type Dict, dict, optionalString, stringEntries } from '../../base/data.js';
import { notify } from '../../base/terminal.js';
import type { LockEntry } from '../../lockfiles/lock.js';
import { privateDir } from '../../project/cache-dir.js';
import { argumentsOf, pnpmCommand } from './command.js';
import { addressFileName, type Answer, type Question, type Start, type Started } from './protocol.js';
import { recordGateway, recordRegistries } from './recorded-routes.js';

/** pnpm 12 is a native program that runs hooks in a child; earlier versions run them in their own process. */
const native = process.argv.length < 2;
const pnpmPid = native ? process.ppid : process.pid;
let gatewayUrl: string | undefined;
let summary: string | undefined;

/** pnpm prints no stack for an error with one of its own codes. */
function refusal(message: string): Error {
  return Object.assign(new Error(message), { code: 'ERR_PNPM_TUFGUARD', stack: message });
}

function startGateway(start: Start): Promise<Started> {
  // A small young generation keeps the gateway's memory down, and costs it no time.
  const child = spawn(process.execPath, ['--max-semi-space-size=4', join(__dirname, 'guard.cjs'), 'pnpm-gateway'], {
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  child.stdin.on('error', () => undefined).write(`${JSON.stringify(start)}\n`);
  if (!native)
    process.once('exit', (code) => (child.kill(), code === 0 && !process.exitCode && summary && notify(summary)));
  return new Promise((resolveStarted, reject) => {
    let output = '';
    child.stdout.setEncoding('utf8').on('data', (chunk: string) => {
      if (!(output += chunk).endsWith('\n')) return;
      for (const handle of [child, child.stdin as Socket, child.stdout as Socket]) handle.unref();
      resolveStarted(JSON.parse(output) as Started);
    });
    child.once('error', reject).once('close', () => reject(refusal("tufguard's gateway did not start.")));
  });
}

async function ask(question: Question): Promise<void> {
  const { request } = await import('node:http');
  const { json } = await import('node:stream/consumers');
  let answer: Answer;
  try {
    if (native) gatewayUrl ??= readFileSync(join(privateDir('pnpm'), addressFileName(pnpmPid)), 'utf8');
    answer = await new Promise<Answer>((resolveAnswer, reject) => {
      const post = request(`${gatewayUrl}-/tufguard`, { method: 'POST' }, (response) => {
        if (response.statusCode === 200) resolveAnswer(json(response) as Promise<Answer>);
        else reject(new Error(`HTTP ${response.statusCode}`));
      });
      post.on('error', reject).end(JSON.stringify(question));
    });
  } catch {
    throw refusal('tufguard\'s gateway is not running, so nothing can be verified (GATEWAY_LOST). Run "pnpm install".');
  }
  if (answer.refused !== undefined) throw refusal(answer.refused);
  // pnpm 12 has no hook at its end, so its line comes as soon as it is known.
  if (native && answer.summary && answer.summary !== summary) notify(answer.summary);
  summary = answer.summary ?? summary;
}

let batch: { entries: LockEntry[]; answered: Promise<void> } | undefined;

/** Packages that are resolved while a question is out share the next one. A refusal fails all that follow. */
function askInBatch(entry: LockEntry): Promise<void> {
  if (!batch?.entries.length) {
    const entries: LockEntry[] = [];
    const previous = batch?.answered ?? Promise.resolve();
    batch = { entries, answered: previous.then(() => ask({ kind: 'packages', entries: entries.splice(0) })) };
  }
  batch.entries.push(entry);
  return batch.answered;
}

async function updateConfig(config: Dict): Promise<Dict> {
  const args = (native ? argumentsOf(pnpmPid) : process.argv.slice(2)) ?? ['install'];
  const command = pnpmCommand(args);
  const projectDir = resolve(__dirname, '../..');
  const stateDir = optionalString(config.lockfileDir) ?? optionalString(config.workspaceDir) ?? projectDir;
  const registriesKey = config.registriesByScope ? 'registriesByScope' : 'registries';
  const registries = Object.fromEntries(stringEntries(config[registriesKey]));
  if (command === undefined) {
    // In case the last install was killed.
    recordRegistries(stateDir, registries);
    return config;
  }

  const routes = Object.entries(registries).map(
    ([scope, url]) => [scope === 'default' ? 'registry' : `${scope}:registry`, url] as const,
  );
  const { httpProxy, httpsProxy, noProxy, strictSsl, offline, fetchRetries } = config;
  const network = {
    'http-proxy': httpProxy,
    'https-proxy': httpsProxy,
    noproxy: noProxy,
    'strict-ssl': strictSsl,
    offline,
    'fetch-retries': fetchRetries,
  };
  const version =
    optionalString(dict(config.packageManager).version) ?? /^pnpm\/(\S+)/.exec(String(config.userAgent))?.[1];
  const started = await startGateway({
    projectDir,
    lockfileDir: optionalString(config.lockfileDir) ?? optionalString(config.dir) ?? projectDir,
    stateDir,
    registries,
    pnpmPid,
    major: native && version === undefined ? 12 : parseInt(version ?? ''),
    command,
    args,
    npmrc: {
      ...dict(config.authConfig ?? config.rawConfig),
      ...Object.fromEntries([
        ...routes,
        ...Object.entries(network).filter(([, value]) => value !== undefined && value !== null),
      ]),
    },
    lockfileHasUrls: config.lockfileIncludeTarballUrl === true,
  });
  if ('refused' in started) throw refusal(started.refused);

  gatewayUrl = started.url;
  recordGateway(stateDir, started.scopes, started.url);
  if (!native) process.once('exit', () => recordRegistries(stateDir, registries));
  return {
    ...config,
    [registriesKey]: {
      ...dict(config[registriesKey]),
      ...Object.fromEntries(started.scopes.map((scope) => [scope, started.url])),
    },
    ...(started.scopes.includes('default') && { registry: started.url }),
    noProxy: noProxy === true ? true : [optionalString(noProxy), '127.0.0.1'].filter(Boolean).join(','),
    cacheDir: started.cacheDir,
    // The up-to-date shortcut would skip the lock gate's second look.
    optimisticRepeatInstall: false,
  };
}

export const hooks = {
  updateConfig,

  /** The lockfile as pnpm read it, which may be a merge, a branch's, or the copy in node_modules. */
  async preResolution({ wantedLockfile, lockfileDir }: Dict): Promise<void> {
    await ask({ kind: 'wanted', lockfile: wantedLockfile, dir: optionalString(lockfileDir) });
  },

  /** pnpm 12 links before afterAllResolved, so each new version is checked as it is resolved. */
  readPackage(manifest: Dict): Dict | Promise<Dict> {
    const { name, version, dist } = manifest;
    if (!native || !dist || typeof name !== 'string' || typeof version !== 'string') return manifest;
    return askInBatch({ name, version, integrity: optionalString(dict(dist).integrity) }).then(() => manifest);
  },

  async afterAllResolved(lockfile: Dict): Promise<Dict> {
    await ask({ kind: 'resolved', lockfile });
    return lockfile;
  },
};
