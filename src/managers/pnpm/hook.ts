/** The pnpm hook. It loads on every pnpm command, so it stays small and leaves the work to a gateway process. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Dict, dict, optionalString } from '../../base/data.js';
import { notify } from '../../base/terminal.js';
import type { LockEntry } from '../../lockfiles/lock.js';
import { loadBundle } from '../../project/load-bundle.js';
import { argumentsOf } from './command.js';
import { changesFor, startOf } from './configuration.js';
import { askGateway, askGatewaySync, serveErrand, startGateway, startGatewaySync } from './gateway-client.js';
import { liftLatch } from './latch.js';
import { STUB_FILE } from './loaders.js';
import { catchConfiguration, findRelativePnpmfiles, isOlderPnpm } from './older.js';
import { type Answer, PNPM_PID, type Question, type Start, type Started } from './protocol.js';
import { recordGateway, recordRegistries } from './recorded-routes.js';

type Hook = (value: Dict, ...rest: unknown[]) => Dict | void | Promise<Dict | void>;

/** pnpm 12 is a native program that runs hooks in a child; earlier versions run them in their own process. */
const native = process.argv.length < 2;
const pnpmPid = native ? process.ppid : process.pid;
let gateway: string | number | undefined = native ? pnpmPid : undefined;

/** pnpm prints no stack for an error with one of its own codes. */
function refusal(message: string): Error {
  return Object.assign(new Error(message), { code: 'ERR_PNPM_TUFGUARD', stack: message });
}

async function ask(question: Question): Promise<Answer> {
  const answer = await askGateway(gateway, question);
  if (answer.refused !== undefined) throw refusal(answer.refused);
  return answer;
}

let batch: { entries: LockEntry[]; answered: Promise<unknown> } | undefined;

/** Packages that are resolved while a question is out share the next one. A refusal fails all that follow. */
function askInBatch(entry: LockEntry): Promise<unknown> {
  if (!batch?.entries.length) {
    const entries: LockEntry[] = [];
    const previous = batch?.answered ?? Promise.resolve();
    batch = { entries, answered: previous.then(() => ask({ kind: 'packages', entries: entries.splice(0) })) };
  }
  batch.entries.push(entry);
  return batch.answered;
}

function failIfRefused({ refused }: Answer): void {
  if (refused === undefined) return;
  // The gateway has told its own refusals.
  if (!refused.startsWith('tufguard:')) notify(refused);
  process.exitCode = 1;
}

/** Before pnpm 12 the tree is complete when pnpm has nothing left to do, or ends itself without a failure. */
function finishAtExit(url: string, start: Start): void {
  let isDue = true;
  process.once('beforeExit', () => {
    if (!isDue || process.exitCode) return;
    isDue = false;
    void askGateway(url, { kind: 'finish' }).then(failIfRefused);
  });
  process.once('exit', (code) => {
    if (isDue && code === 0 && !process.exitCode) failIfRefused(askGatewaySync(url, { kind: 'finish' }));
    recordRegistries(start);
  });
}

/** Returns the settings to change, and changes the checksum in `cooked`, pnpm's merged hooks. */
function adopt(config: Dict, cooked: Dict, start: Start, started: Started): Dict {
  if ('refused' in started) throw refusal(started.refused);
  gateway = started.url;
  if (!native) {
    const { checksum, scriptShell } = started;
    // A rebuild, which also ends an install with a lockfile per member, leaves the shell out of its scripts' options.
    if (scriptShell !== undefined)
      Object.defineProperty(Object.prototype, 'scriptShell', {
        value: scriptShell,
        writable: true,
        configurable: true,
      });
    recordGateway(start, started);
    finishAtExit(started.url, start);
    if (checksum !== undefined)
      Object.assign(cooked, { calculatePnpmfileChecksum: () => Promise.resolve(checksum ?? undefined) });
  }
  return changesFor(config, start, started);
}

function startFor(config: Dict): Start | undefined {
  liftLatch(config, join(__dirname, '../..'));
  // pnpm 10 hands its settings to scripts, where this path would mislead a pnpm that runs in another folder.
  if (dict(config.rawConfig).pnpmfile === STUB_FILE) Reflect.deleteProperty(dict(config.rawConfig), 'pnpmfile');
  // The hook can be loaded twice: as the project's pnpmfile, and as the wrapper's global one.
  if (typeof gateway === 'string' || dict(config.extraEnv)[PNPM_PID] === String(pnpmPid)) return undefined;
  const start = startOf(config, (native ? argumentsOf(pnpmPid) : process.argv.slice(2)) ?? ['install'], pnpmPid);
  if (start.command) return start;
  // In case the last install was killed.
  recordRegistries(start);
  return undefined;
}

async function updateConfig(config: Dict): Promise<Dict> {
  const start = startFor(config);
  return start ? { ...config, ...adopt(config, dict(config.hooks), start, await startGateway(start)) } : config;
}

function amend(lockfile: Dict, { fields = {} }: Answer, isNew = false): Dict {
  for (const [field, value] of Object.entries(fields))
    if (value === null) Reflect.deleteProperty(lockfile, field);
    // pnpm 11 saves even a frozen lockfile, and leaves out what it cannot list.
    else if (!native && (isNew || !(field in lockfile)))
      Object.defineProperty(lockfile, field, { value, writable: true, configurable: true, enumerable: isNew });
    else Reflect.set(lockfile, field, value);
  return lockfile;
}

/** pnpm 12 reads the project's own manifests first, then calls `preResolution`, and then reads what it resolves. */
let tellsSources = false;
let isResolving = false;

/** The lockfile as pnpm read it, which may be a merge, a branch's, or the copy in node_modules. */
async function preResolution({ wantedLockfile, lockfileDir }: Dict): Promise<void> {
  const answer = await ask({
    kind: 'wanted',
    lockfile: wantedLockfile,
    dir: optionalString(lockfileDir),
    tellsSources,
  });
  isResolving = true;
  amend(dict(wantedLockfile), answer);
}

/** pnpm 12 links before afterAllResolved, so each new version is checked as it is resolved. */
function readPackage(manifest: Dict): Dict | Promise<Dict> {
  const { name, version, dist } = manifest;
  tellsSources = true;
  if (!dist && isResolving) return ask({ kind: 'source' }).then(() => manifest);
  if (!dist || typeof name !== 'string' || typeof version !== 'string') return manifest;
  const { integrity, tarball } = dict(dist);
  return askInBatch({ name, version, integrity: optionalString(integrity), url: optionalString(tarball) }).then(
    () => manifest,
  );
}

async function afterAllResolved(lockfile: Dict): Promise<Dict> {
  return amend(lockfile, await ask({ kind: 'resolved', lockfile }), true);
}

const isOlder = !native && isOlderPnpm();
const always: Dict<Hook> = { afterAllResolved, ...(!isOlder && { updateConfig, preResolution }) };
const all: Dict<Hook> = { ...always, ...(native && { readPackage }) };
// Without the stub this is the global pnpmfile, where a readPackage would make every lockfile outdated.
const isGlobal = !Object.keys(require.cache).some((file) => file.endsWith('pnpmfile.cjs'));
export const hooks = isGlobal ? always : all;
if (isGlobal && !native && require.main !== module) findRelativePnpmfiles();

/** For a pnpmfile that has hooks of the project's own. Theirs come first, so that the gates see what they did. */
export function after(pnpmfile: Dict): Dict {
  const theirs = dict(pnpmfile.hooks) as Dict<Hook | undefined>;
  const chained = Object.entries(all).map(([name, ours]): [string, Hook] => {
    const first = theirs[name];
    if (!first) return [name, ours];
    return [
      name,
      async (value, ...rest) => {
        const result = await first(value, ...rest);
        return name === 'preResolution' ? ours(value) : result && ours(result);
      },
    ];
  });
  return { ...pnpmfile, hooks: { ...theirs, ...Object.fromEntries(chained) } };
}

/** pnpm 12 has no hook at its end, so the project's last lifecycle script calls this. */
export function finish(): void {
  void askGateway(Number(process.env[PNPM_PID]), { kind: 'finish' }).then(failIfRefused);
}

/** For the shell of `writeScriptShell`. */
function tellOfScript(): void {
  const kind = process.argv[3] === 'ended' ? 'scriptEnded' : 'script';
  const question = { kind, dir: process.cwd(), event: process.env.npm_lifecycle_event } as const;
  void askGateway(readFileSync(0, 'utf8').trim(), question).then(failIfRefused);
}

if (require.main === module && process.argv[2] === 'script') tellOfScript();
else if (require.main === module && process.argv[2] === 'pnpm-gateway')
  void loadBundle(join(__dirname, 'guard.cjs'), 'pnpm-gateway').main(['pnpm-gateway']);
else if (require.main === module) void serveErrand();
else if (isOlder) {
  catchConfiguration((config, cooked) => {
    const start = startFor(config);
    if (!start) return;
    const theirs = cooked.preResolution as Hook | undefined;
    Object.assign(config, adopt(config, cooked, start, startGatewaySync(start)));
    Object.assign(cooked, {
      preResolution: async (context: Dict) => (await theirs?.(context), preResolution(context)),
      // pnpm 10 has made its client by now, and makes it again from the new settings if there are fetchers.
      fetchers: cooked.fetchers ?? {},
    });
  });
}
