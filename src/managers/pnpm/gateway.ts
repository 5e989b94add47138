/** The process behind the pnpmfile: both gates, for as long as one pnpm command runs. */
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { json } from 'node:stream/consumers';
import { dict } from '../../base/data.js';
import { tuneForShortRun } from '../../base/engine.js';
import { asTufguardError, codeOf, TufguardError } from '../../base/errors.js';
import { writeAtomic } from '../../base/files.js';
import { errorLines, printError } from '../../base/terminal.js';
import { registryGateway } from '../../gateway/registry.js';
import { newSecret } from '../../gateway/secret.js';
import { createGateway, sendJson } from '../../gateway/serve.js';
import type { FetchGate } from '../../guard/npm/fetch-gate.js';
import { enforceLock } from '../../guard/npm/lock-gate.js';
import type { Lock } from '../../guard/npm/lock.js';
import { splitSpec } from '../../guard/npm/names.js';
import { npmrcFromArguments, registriesIn } from '../../net/npmrc.js';
import { privateDir } from '../../project/cache-dir.js';
import { requireProject } from '../../project/project.js';
import { digestOf } from '../../tuf/hashes.js';
import { operandsOf } from '../arguments.js';
import { needVersion } from '../programs.js';
import { openGate } from '../settings.js';
import { parsePnpmLock, PNPM_LOCK, readPnpmLocks, specifiersOf } from './lockfile.js';
import { cacheFor, listenAt, rememberedAddress } from './metadata-cache.js';
import { addressFileName, type Answer, type Question, type Start, type Started } from './protocol.js';
import { recordRegistries } from './recorded-routes.js';
import { pnpmSettings } from './settings.js';

const RESOLVING = ['add', 'update', 'up', 'upgrade'];

function isRunning(pid: number): boolean {
  try {
    process.kill(pid, 0);
    // Whoever started pnpm may be waiting for the output that we share before it collects pnpm's exit code.
    return process.platform !== 'linux' || !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'));
  } catch {
    return false;
  }
}

/** Whether a withdrawn version may stay until the new lockfile is checked: only if that comes before linking. */
function isUpdating({ major, command, args }: Start): boolean {
  if (args.includes('--frozen-lockfile')) return false;
  return (major < 12 && RESOLVING.includes(command)) || (args.includes('--lockfile-only') && command !== 'fetch');
}

async function answer(gate: FetchGate, start: Start, question: Question): Promise<Answer> {
  const { report } = gate.guard;
  if (question.kind === 'packages') {
    await enforceLock(gate, { file: "pnpm's index", dir: gate.dir, entries: question.entries });
    return {};
  }
  // Without a lockfile, pnpm 12 passes an empty one.
  if (Object.keys(dict(question.lockfile)).length === 0) return {};
  const dir = question.dir ?? start.lockfileDir;
  const lock = parsePnpmLock(question.lockfile, dir);
  report.recount();
  if (question.kind === 'resolved') await enforceLock(gate, lock, { adding: specifiersOf(question.lockfile, dir) });
  else await enforceLock(gate, lock, { updating: isUpdating(start) });
  const superseded = question.kind === 'wanted' && RESOLVING.includes(start.command);
  return { summary: report.isEmpty() || superseded ? undefined : report.summary() };
}

function lockOnDisk({ command, lockfileDir }: Start): Lock | undefined {
  try {
    // Earlier documents hold what pnpm installed before any hook ran.
    return readPnpmLocks(lockfileDir).at(-1);
  } catch (error) {
    // An install mends merge conflicts and old formats itself, and shows the result to preResolution.
    if (codeOf(error) === 'LOCKFILE_INVALID' && ['install', 'i', ...RESOLVING].includes(command)) return undefined;
    throw error;
  }
}

async function open(gate: FetchGate, start: Start): Promise<Started> {
  const { guard, router } = gate;
  const filtersAll = guard.policy.hasDenials();
  const scopes = router.scopes().filter((scope) => filtersAll || router.routeScope(scope).repository);
  const overridden = Object.keys(registriesIn(npmrcFromArguments(start.args))).find(
    (scope) => scopes.includes(scope) || scopes.includes('default'),
  );
  if (start.major > 10 && overridden !== undefined) {
    throw new TufguardError('MANAGER_UNSUPPORTED', `On pnpm ${start.major} a registry flag overrides the hook.`, {
      hint: 'Set the mirror in pnpm_config_registry or your own .npmrc, where it is held to the signed metadata.',
    });
  }

  gate.warmUp(false);
  const lock = lockOnDisk(start);
  if (!lock || RESOLVING.includes(start.command)) gate.warmUp(start.command !== 'add');
  for (const spec of start.command === 'add' ? operandsOf(start.args, 'add') : []) {
    const [name, range] = splitSpec(spec);
    gate.want(name, range ?? 'latest', range !== undefined);
  }

  const remembered = rememberedAddress(start.projectDir);
  // pnpm 10 writes the address into node_modules, where others may read it. Offline, a gateway has nothing to lend.
  const secret = start.major === 10 && !guard.http.settings.offline ? newSecret() : remembered.secret;
  const server = createGateway(
    registryGateway(gate, {
      secret,
      archives: !start.lockfileHasUrls,
      async control(request, response) {
        const question = (await json(request)) as Question;
        sendJson(response, 200, await answer(gate, start, question).catch((error) => refused(gate, error)));
      },
    }),
  );
  const port = await listenAt(server, start.projectDir, remembered, secret);
  const url = `http://127.0.0.1:${port}/${secret}/`;

  if (lock) await enforceLock(gate, lock, { updating: isUpdating(start) });
  const versions = router.repositories().map((repository) =>
    guard.enforce(
      `packages from ${repository.url}`,
      async () => (await (await repository.client()).refresh()).snapshot,
      () => newSecret() as unknown,
    ),
  );
  const routes = scopes.map((scope) => router.routeScope(scope).registry);
  // Cached indexes point at the URL, and pnpm 10 keys them by its port alone.
  const state = JSON.stringify([
    url,
    start.projectDir,
    guard.project.config,
    guard.level,
    routes,
    await Promise.all(versions),
  ]);
  if (start.major >= 12) {
    const file = join(privateDir('pnpm'), addressFileName(start.pnpmPid));
    writeAtomic(file, url, 0o600);
    process.once('exit', () => {
      rmSync(file, { force: true });
      recordRegistries(start.stateDir, start.registries);
    });
  }
  return { url, scopes, cacheDir: cacheFor(port, digestOf('sha256', state)) };
}

function refused(gate: FetchGate | undefined, cause: unknown): { refused: string } {
  const error = asTufguardError(cause);
  if (gate) gate.guard.report.refuse(error);
  else printError(error);
  if (error.code === 'UNSIGNED' && error.subject) {
    const name = splitSpec(error.subject)[0];
    return {
      refused: `${errorLines(error)[0]}. To move ${PNPM_LOCK} off it, run "pnpm update ${name} --lockfile-only".`,
    };
  }
  return { refused: errorLines(error)[0] ?? '' };
}

export async function runPnpmGateway(): Promise<void> {
  tuneForShortRun();
  const start = JSON.parse(
    await new Promise<string>((resolve) => createInterface(process.stdin).once('line', resolve)),
  ) as Start;
  setInterval(() => isRunning(start.pnpmPid) || process.exit(), 20);
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit());
  let gate: FetchGate | undefined;
  let started: Started;
  try {
    needVersion('pnpm', String(start.major), [10, 11, 12]);
    gate = openGate(requireProject(start.projectDir), pnpmSettings(start.projectDir, start.npmrc));
    started = await open(gate, start);
  } catch (error) {
    started = refused(gate, error);
  }
  process.stdout.write(`${JSON.stringify(started)}\n`);
}
